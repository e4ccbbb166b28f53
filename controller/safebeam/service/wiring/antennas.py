"""Antennas whose columns of `H` are the same, but for a fixed gain and their noise."""

import numpy as np

from safebeam.numerics.host import one_blas_thread
from safebeam.service.wiring.evidence import Finding, Mistake, Update, energy

_WINDOW = 32  # updates
_ROUNDING = 1e-9  # of a column's energy; above that of single precision
_NOISY = 0.05  # of it, past which noise would also hide the difference between close neighbours
_SLACK = 1.5  # on the stated noise, for a window's sampling error
_CHANCE = 1e-5  # that distinct antennas look so alike in one window
_LISTED = 8  # pairs


class Antennas:
    """Sums the Gram matrix R of the rows, each scaled to unit energy.

    Columns a and b differ by the share ``ε = 1 - |R_ab|²/(R_aa R_bb)`` of their energy. Rows that
    span ``r = (tr R)²/‖R‖²`` dimensions bring two independent columns that close with probability
    ``ε^(r-1)``, and that close to equal with about ``ε^r``. So a few still users prove nothing.
    """

    def __init__(self, num_antennas: int) -> None:
        self._gram = np.zeros((num_antennas, num_antennas), np.complex128)
        self._heard = np.zeros(num_antennas, np.intp)  # rows in which each antenna was sounded
        self._noise, self._count = 0.0, 0

    def add(self, update: Update) -> Finding | None:
        H = update.sample()
        sizes = energy(H)
        weights = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > 0)
        rows = (H * np.sqrt(weights)[..., None]).reshape(-1, len(self._gram))
        with one_blas_thread:
            self._gram += rows.conj().T @ rows
        self._heard += np.count_nonzero(rows, axis=0)
        stated = update.least(update.spec.error_variance) if update.noise is None else update.noise
        self._noise += float((weights * stated).sum())
        self._count += 1
        if self._count < _WINDOW:
            return None
        pairs = self._twins()
        self._gram[:], self._heard[:], self._noise, self._count = 0, 0, 0.0, 0
        if not pairs:
            return None
        listed = ", ".join(f"{a} and {b}" for a, b in pairs[:_LISTED])
        more = f", and {len(pairs) - _LISTED} more pairs" * (len(pairs) > _LISTED)
        return Finding((Mistake.ANTENNAS,), f"H has the same signal in columns {listed}{more}")

    def _twins(self) -> list[list[int]]:
        """A dead antenna gives NaN, and so is nobody's twin."""
        own, squares = self._gram.diagonal().real, np.abs(self._gram) ** 2
        rank = own.sum() ** 2 / squares.sum()
        apart = np.maximum(1 - squares / np.outer(own, own), _ROUNDING)
        unequal = np.maximum(2 - 4 * self._gram.real / np.add.outer(own, own), _ROUNDING)
        noise = _SLACK * self._noise * np.add.outer(1 / own, 1 / own)
        chance = np.minimum(apart ** (rank - 1), unequal**rank) * len(own) * (len(own) - 1) / 2
        twins = (apart <= np.clip(noise, _ROUNDING, _NOISY)) & (chance < _CHANCE)
        usual = 2 * self._heard > self._heard.max()  # the rank says nothing of a rarer antenna
        twins &= np.outer(usual, usual)
        pairs: list[list[int]] = np.argwhere(np.triu(twins, 1)).tolist()
        return pairs
