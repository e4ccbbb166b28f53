"""A linear predictor for each user, fitted by least squares on all its antennas and subbands."""

from collections import deque

import numpy as np

from safebeam.numerics.arrays import Complexes

ORDER = 8
MEMORY = 0.98  # what is kept of the sums at each estimate
_FIRST_FITS = 3  # before a filter is used
_NEAR_ENOUGH = 0.8  # of an interval, from which the raw estimate would add more noise than news
_FURTHEST = 32  # intervals ahead


class LinearPredictor:
    """Estimates count as evenly spaced.

    Args:
        aligning: Whether each is first turned to the last one's phase and timing.
    """

    def __init__(self, aligning: bool) -> None:
        self._aligning = aligning
        self._past: deque[Complexes] = deque(maxlen=ORDER + _FURTHEST + 2)  # newest first
        self._sums: dict[int, tuple[Complexes, int]] = {}  # by lead, with how many fits they hold
        self._predicted: dict[int, Complexes] = {}  # by lead, so that each fits an estimate once

    def observe(self, H: Complexes) -> None:
        """Take in `H`, (subbands, users, antennas)."""
        rows = np.ascontiguousarray(H.swapaxes(0, 1))
        self._past.appendleft(
            _aligned(rows, self._past[0]) if self._aligning and self._past else rows
        )
        self._predicted.clear()

    def forecast(self, lead: float) -> Complexes:
        """The channel `lead` intervals past the newest estimate."""
        whole, part = divmod(min(1.0 if _NEAR_ENOUGH < lead < 1 else lead, _FURTHEST), 1)
        early = self._ahead(int(whole))
        if part:
            late = self._ahead(int(whole) + 1)
            early = (1 - part) * early + part * _turned(late, early)
        return early.swapaxes(0, 1)

    def _ahead(self, lead: int) -> Complexes:
        if lead not in self._predicted:
            self._predicted[lead] = self._fit_and_predict(lead)
        return self._predicted[lead]

    def _fit_and_predict(self, lead: int) -> Complexes:
        newest, past = self._past[0], list(self._past)
        if lead == 0 or len(past) < lead + ORDER:
            return newest
        samples = np.stack([newest, *past[lead : lead + ORDER]], -1).reshape(
            len(newest), -1, ORDER + 1
        )
        sums, fits = self._sums.get(lead, (np.zeros(1, np.complex128), 0))
        sums = MEMORY * sums + samples.conj().mT @ samples
        self._sums[lead] = sums, fits + 1
        if fits < _FIRST_FITS:
            return newest
        ridge = (1e-9 * sums[:, :1, :1].real + 1e-300) * np.eye(ORDER)
        taps = np.linalg.solve(sums[:, 1:, 1:] + ridge, sums[:, 1:, :1])
        ahead: Complexes = np.stack(past[:ORDER], -1).reshape(len(newest), -1, ORDER) @ taps
        return ahead.reshape(newest.shape)


def _aligned(rows: Complexes, towards: Complexes) -> Complexes:
    """For (users, subbands, antennas)."""
    overlaps, places = np.vecdot(rows, towards), np.arange(rows.shape[1])
    slopes = np.zeros((len(rows), 1))
    for apart in (1, len(places) // 3 or 1) if len(places) > 1 else ():
        steps = np.vecdot(overlaps[:, :-apart], overlaps[:, apart:])[:, None]
        slopes += np.angle(steps * np.exp(-1j * apart * slopes)) / apart
    return _turned(rows * np.exp(1j * slopes * places)[..., None], towards)


def _turned(rows: Complexes, towards: Complexes) -> Complexes:
    turned: Complexes = rows * np.exp(1j * np.angle(np.vecdot(rows, towards).sum(1)))[:, None, None]
    return turned
