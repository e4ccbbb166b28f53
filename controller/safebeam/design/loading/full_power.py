"""Beams that spend the caps: MMSE directions that allow for the errors, and whom to leave out.

Each subband has an equal part of the power, and its users share that by priority. The same powers
in the dual uplink give the directions, and a rough SINR by which to choose the users.
"""

import math

import numpy as np

from safebeam.band import Band
from safebeam.design.loading.engine import antenna_powers
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals

_PRICE_ROUNDS = 5
_PRICE_STEP = 0.6  # the exponent on an antenna's excess load
_SPENT = 0.95  # of the power, from which prices are left as they are
_INSIDE = 1 - 1e-9


class FullPower:
    """One band's beams.

    Attributes:
        admitted: Who has a beam, (subbands, users).
    """

    def __init__(self, band: Band, eligible: Flags, priority: Reals) -> None:
        self._band, self._priority = band, priority
        self._channels = band.H / np.sqrt(band.noise)[:, None]
        self._errors = band.covariances().conj() / band.noise[:, None, None]
        self._power: float = min(band.max_power, band.max_antenna_power.sum().item())
        sizes = np.vecdot(self._channels, self._channels).real * self._power
        self.admitted: Flags = eligible & (sizes > 0) & (sizes < 1e150)

    def choose_users(self, weights: Reals) -> None:
        """Drop from each subband, one by one, whoever lowers the weighted sum of rates."""
        gram = self._channels @ self._matched(np.ones(self._channels.shape[2]))
        subbands, others = np.arange(len(gram)), ~np.eye(len(weights), dtype=np.bool_)
        while len(subbands := subbands[self.admitted[subbands].sum(axis=1) > 1]):
            powers, least = self._powers()[subbands], self._band.sinr[subbands]
            errors = _mean_square_errors(gram[subbands], powers)
            own = np.einsum("skk->sk", errors).real
            without = own[:, None, :] - np.abs(errors) ** 2 / own[:, :, None]
            freed = 1 / (1 - powers / powers.sum(axis=1, keepdims=True) * _INSIDE)
            after = _rates(freed[..., None] * _sinr(without) * others, least[:, None]) @ weights
            gains = np.where(powers > 0, after - (_rates(_sinr(own), least) @ weights)[:, None], -1)
            dropping = gains.max(axis=1) >= 0
            subbands = subbands[dropping]
            self.admitted[subbands, gains[dropping].argmax(axis=1)] = False

    def beams(self) -> Complexes:
        """For the `admitted`. Antennas that reach their caps first are made dearer, for a while."""
        caps = self._band.max_antenna_power
        prices, powers = np.ones(len(caps)), self._powers()
        for _ in range(_PRICE_ROUNDS):
            matched = self._matched(prices)
            errors = _mean_square_errors(self._channels @ matched, powers)
            W = matched @ (np.sqrt(powers)[:, :, None] * errors)
            sizes = np.vecdot(W.mT, W.mT).real
            W *= np.sqrt(np.divide(powers, sizes, out=np.zeros_like(sizes), where=sizes > 0))[
                :, None
            ]
            loads = np.zeros(1) if caps[0] == math.inf else antenna_powers(W, True)[0] / caps
            if _SPENT * loads.max() <= 1:
                break
            prices = np.maximum(prices * np.maximum(loads, 0.1) ** _PRICE_STEP, prices.min())
            prices *= (1 / prices).mean()
        return to_the_caps(self._band, W)

    def _powers(self) -> Reals:
        shares = self.admitted * self._priority
        sums = shares.sum(axis=1, keepdims=True)
        each = self._power / max(int(np.count_nonzero(sums)), 1)
        powers: Reals = np.divide(each * shares, sums, out=np.zeros_like(shares), where=sums > 0)
        return powers

    def _matched(self, prices: Reals) -> Complexes:
        """Each user's beam if only errors interfered, (subbands, antennas, users)."""
        floor = np.diag(prices) + np.tensordot(self._powers().mean(axis=0), self._errors, 1)
        rows = np.where(self.admitted[..., None], self._channels, 0)
        matched = rows.reshape(-1, len(prices)) @ np.linalg.inv(floor)
        return np.asarray(matched.reshape(rows.shape).conj().mT, np.complex128)


def to_the_caps(band: Band, W: Complexes) -> Complexes:
    """`W`, scaled in place until some cap is just reached. Scaling up never lowers an SINR."""
    loads = antenna_powers(W, together=True)[0]
    if loads.any():
        fullest = float(
            np.append(loads / band.max_antenna_power, loads.sum() / band.max_power).max()
        )
        W *= math.sqrt(_INSIDE / fullest)
    return W


def _mean_square_errors(gram: Complexes, powers: Reals) -> Complexes:
    """``(I + √Λ gram √Λ)⁻¹``, whose diagonal is ``1 / (1 + SINR)`` in the uplink."""
    roots = np.sqrt(powers)
    matrices = np.where(roots[:, :, None] > 0, gram, 0) * (roots[:, :, None] * roots[:, None, :])
    diagonal: Indices = np.arange(powers.shape[1])
    matrices[:, diagonal, diagonal] = 1 + (1 + 1e-12) * matrices[:, diagonal, diagonal]
    return np.asarray(np.linalg.inv(matrices), np.complex128)


def _sinr(errors: Reals) -> Reals:
    return np.maximum(1 / np.maximum(errors, 1e-12) - 1, 0)


def _rates(sinr: Reals, least: Reals) -> Reals:
    rates: Reals = np.log2(1 + sinr) * (sinr >= least)
    return rates
