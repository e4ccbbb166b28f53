"""A user's error by directions, and its compact form for a `Band`: a white part and a few modes."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel

_MOST_MODES = 16  # each costs the engines time
_FLAT = 1.15  # directions count as white while their weighted mean is within this of their mean
_BOUND = 3.0  # for bounded errors, the added error is taken to stay within this many deviations


class Scatter(NamedTuple):
    space: Complexes  # (directions, antennas) orthonormal rows
    variances: Reals  # (directions,)
    negligible: float = 0.0  # a white variance too small to matter


@cache
def _identity(num_antennas: int) -> Complexes:
    return np.eye(num_antennas, dtype=np.complex128)


def white(variance: float, num_antennas: int) -> Scatter:
    return Scatter(_identity(num_antennas), np.full(num_antennas, variance))


def with_white(band: Band, added: Reals) -> Band:
    """`band` with a white error of each user's `added` variance on top of its own."""
    if not band.bounded:
        return band._replace(spread=np.sqrt(band.spread**2 + added))
    spread = band.spread + _BOUND * np.sqrt(added / 2)
    variance = band.unit_variance * band.spread**2 + added / 2
    unit = np.divide(variance, spread**2, out=band.unit_variance.copy(), where=spread > 0)
    return band._replace(spread=spread, unit_variance=unit)


def widened(band: Band, errors: Sequence[Scatter]) -> Band:
    """`band` with each user's error in `errors` added to its own."""
    _, num_users, n = band.H.shape
    if band.bounded:
        return with_white(band, np.array([error.variances.max() for error in errors]))
    spread, stated = band.spread.copy(), band.modes.shape[1]
    modes = np.zeros((num_users, stated + min(n, _MOST_MODES), n), np.complex128)
    rank = max(_compact(*error, user, stated, spread, modes) for user, error in enumerate(errors))
    if stated:
        modes[:, :stated] = band.modes
    return band._replace(spread=spread, modes=np.ascontiguousarray(modes[:, : stated + rank]))


@kernel
def _compact(
    space: Complexes,
    variances: Reals,
    negligible: float,
    user: int,
    first: int,
    spread: Reals,
    modes: Complexes,
) -> int:
    """Add to the user's `spread`, write its modes from the `first` on, and say how many there are.

    The weak directions become white at their mean weighted by themselves, which is what a beam
    meets if it lies among them as the channel does.
    """
    left, chosen, rank = variances.copy(), np.empty(len(variances), np.intp), 0
    while True:
        total = squares = 0.0
        strongest = 0
        for j in range(len(left)):
            total, squares = total + left[j], squares + left[j] ** 2
            strongest = j if left[j] > left[strongest] else strongest
        level = squares / total if total > 0 else 0.0
        stated = spread[user] ** 2
        flat = not level > max(_FLAT * (total / (len(left) - rank) + stated) - stated, negligible)
        if flat or first + rank == modes.shape[1]:
            break
        chosen[rank], left[strongest], rank = strongest, 0.0, rank + 1
    for m in range(rank):
        size = math.sqrt(max(variances[chosen[m]] - level, 0.0))
        for a in range(len(left)):
            modes[user, first + m, a] = size * space[chosen[m], a]
    spread[user] = math.sqrt(spread[user] ** 2 + level)
    return rank
