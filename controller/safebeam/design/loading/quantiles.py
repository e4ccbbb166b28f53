"""The highest SINR and rate that given beams can promise. Only the verifier's bounds are evidence.

Each subband's SINR is found by secants on the outage, which is nearly a Gaussian's in decibels.

A band's rate R is the mean of the subbands' rates R_s, whose errors may depend on each other in
any way. For any r_s, Markov's inequality gives ``P(R < mean r_s - δ) ≤ mean E(r_s - R_s)⁺ / δ``.
Each expectation is the integral of the outage up to r_s, which a staircase of bounds covers.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from safebeam.band import Band
from safebeam.design.loading.engine import outage_bounds
from safebeam.numerics.arrays import Complexes, Reals

_AIMS = (0.96, 0.96, 0.85, 0.5, 0.05)  # of the outage target, for each pass after the first
_CLOSE = 0.8  # of the target, from which an SINR is not worth raising
_STAIRS = (0.45, 0.15, 0.03, 0.001)  # of the target; more would promise a little more
_STEADIEST, _ROUGHEST = 1e-6, 3.0  # deviations of ln SINR
_HIGHEST = 1e10


class Quantiles(NamedTuple):
    """All (subbands, users)."""

    sinr: Reals  # 0 where none was found
    outage: Reals  # a bound at that SINR, within the target; 1 where none was found
    deviation: Reals  # of ln SINR, roughly


def quantiles(band: Band, W: Complexes) -> Quantiles:
    """`band.sinr` plays no part."""
    level, deviation = _first_guess(band, W)
    unbeamed = ~W.any(axis=1)
    best, best_outage = np.zeros_like(level), np.ones_like(level)
    last: tuple[Reals, Reals] | None = None
    for passes, aim in enumerate((*_AIMS, 0.0)):
        sinr = np.exp(level)
        outage = outage_bounds(band._replace(sinr=sinr), W)
        better = (outage <= band.outage) & (sinr > best) & ~unbeamed
        best, best_outage = np.where(better, sinr, best), np.where(better, outage, best_outage)
        enough = (best > 0) & ((best_outage > _CLOSE * band.outage) | (passes > 1))
        if (enough | unbeamed).all() or not aim:
            break
        score = ndtri(outage.clip(1e-12, 1 - 1e-4))
        if last is not None:
            moved, rise = level - last[0], score - last[1]
            secant = np.divide(moved, rise, out=2 * deviation, where=moved * rise > 0)
            deviation = np.where(
                np.abs(rise) > 0.02, secant.clip(deviation / 3, 3 * deviation), deviation
            )
        last = level, score
        level = _bounded(level + deviation * (ndtri(aim * band.outage) - score))
    return Quantiles(best, best_outage, deviation)


def band_rate(band: Band, W: Complexes, found: Quantiles) -> Reals:
    """A mean of ``log2(1 + SINR)`` that each user misses with at most its outage target."""
    top = upper = np.log2(1 + found.sinr)
    if len(W) == 1:
        return np.array(top[0])
    height, area = found.outage, np.zeros_like(top)
    normal = ndtri(np.minimum(band.outage, 0.999))
    for share in _STAIRS:
        fall = np.exp(found.deviation * (ndtri(share * band.outage) - normal))
        sinr = np.maximum(found.sinr * fall, 1 / _HIGHEST)
        lower = np.minimum(np.log2(1 + sinr), upper)
        area += height * (upper - lower)
        upper, height = lower, np.minimum(outage_bounds(band._replace(sinr=sinr), W), height)
    area += height * upper
    rate: Reals = np.maximum(top - area / band.outage, 0).mean(axis=0)
    return rate


def _first_guess(band: Band, W: Complexes) -> tuple[Reals, Reals]:
    """ln SINR at the outage target, and its deviation, as if all gains were independent."""
    _, num_users, n = band.H.shape
    means = np.abs(band.H @ W) ** 2
    along = np.abs(band.modes.reshape(-1, n) @ W) ** 2
    errors = along.reshape(len(W), num_users, -1, num_users).sum(axis=2) if along.size else 0.0
    errors += band.spread[:, None] ** 2 * np.vecdot(W.mT, W.mT).real[:, None, :]
    powers, variances = means + errors, errors * (2 * means + errors)
    signal, wobble = (np.einsum("skk->sk", each) for each in (powers, variances))
    rest = np.maximum(powers.sum(axis=2) - signal, 0) + band.noise
    signal = np.maximum(signal, rest / _HIGHEST)
    spread = wobble / signal**2 + np.maximum(variances.sum(axis=2) - wobble, 0) / rest**2
    deviation = np.sqrt(spread).clip(_STEADIEST, _ROUGHEST)
    return _bounded(np.log(signal / rest) + deviation * ndtri(0.9 * band.outage)), deviation


def _bounded(level: Reals) -> Reals:
    return np.clip(np.nan_to_num(level), -math.log(_HIGHEST), math.log(_HIGHEST))
