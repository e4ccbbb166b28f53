"""How wrong one user's forecasts have been, direction by direction, over what its model expected.

A forecast is scored on an estimate that came after it was made, so no fit can flatter it. Scores
ignore each subband's phase, which costs no SINR.
"""

import math
from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, inner

_SUBBANDS = 12  # that are scored; more would tell little, since neighbours are alike
_LONG, _SHORT = 150.0, 8.0  # memories, in scores
_POOLING = 8.0  # scores' worth of belief that a direction is as wrong as all of them together
_SAMPLING = 1.0  # the allowance for having few scores, in standard errors
_MOST_SPREAD = 4.0  # directions over which an error's scores may count as separate ones
_STARTLE = 0.7  # the recent errors count where this share of them is above the usual ones
_OUTLIER = 20.0  # one score counts as at most this many times the usual one


class Pending(NamedTuple):
    """A forecast that waits for its estimate."""

    due_ms: float
    off_ms: float  # how far that is from the end of the forecast's window
    rows: Complexes  # of the subbands that are scored
    space: Complexes  # the directions in which it was made
    variances: Reals  # (directions,) of its difference from the estimate
    noise: float  # the part of each that is the estimate's noise
    worth: float  # under 1 where horizons overlap, so that scores are alike


class Averages(NamedTuple):
    seen: Reals  # (directions,) squared errors, over the sum of all that were expected
    expected: Reals  # (directions,) likewise
    sums: Reals  # see below


# Scores, their worth, recent and usual errors over the expected, and power along the forecast.
_COUNT, _WORTH, _RECENT, _USUAL, _DELIVERED, _PROMISED = range(6)


class Calibrated(NamedTuple):
    variances: Reals  # (directions,) as best known
    caution: float  # the factor on them for doubt, 1 or more
    shrink: float  # the factor on the prediction, 1 or less


def scored_subbands(num_subbands: int) -> slice:
    stride = -(-num_subbands // _SUBBANDS)
    return slice(stride // 2, num_subbands, stride)


class Calibration:
    def __init__(self, num_antennas: int) -> None:
        self._averages = Averages(np.zeros(num_antennas), np.zeros(num_antennas), np.zeros(6))

    @property
    def evidence(self) -> float:
        """How many independent scores there are."""
        return float(self._averages.sums.item(_WORTH))

    def score(self, forecast: Pending, rows: Complexes) -> None:
        _score(self._averages, *forecast[2:], rows)

    def error(self, modelled: Reals, noise: float, stated: float, depth: float) -> Calibrated:
        """The error beyond the `stated` variance, for a model that expects `modelled` and `noise`.

        `depth` is ``-ln ρ``: a rarer outage asks more of the variance's estimate.
        """
        return Calibrated(*_error(self._averages, modelled, noise, stated, depth))


@kernel
def _shrink(sums: Reals) -> float:
    return (
        math.sqrt(min(max(sums[_DELIVERED] / sums[_PROMISED], 0.25), 1.0))
        if sums[_PROMISED]
        else 1.0
    )


@kernel
def _residual(forecast: Complexes, row: Complexes, shrink: float, out: Complexes) -> float:
    """Write `row`'s error, at the phase that fits best. Return its power along the forecast.

    Turning hides half of the error along the forecast, unless that is all error, so what is left
    of it is stretched. The power returned is without the error's own.
    """
    size, overlap = math.sqrt(inner(forecast, forecast).real), inner(forecast, row)
    along = abs(overlap) / size
    miss = along - shrink * size
    stretch = math.sqrt(2 - math.exp(-10 * (shrink * size) ** 2 / (along**2 + miss**2 + 1e-300)))
    turn = overlap.conjugate() / abs(overlap) if overlap else 1 + 0j
    for a in range(len(row)):
        out[a] = turn * row[a] + (stretch * miss - along) / size * forecast[a]
    return along**2 - (stretch * miss) ** 2


@kernel
def _score(
    averages: Averages,
    forecasts: Complexes,
    space: Complexes,
    variances: Reals,
    noise: float,
    worth: float,
    rows: Complexes,
) -> None:
    seen, expected, sums = averages
    n, shrink = len(seen), _shrink(sums)
    squares, residual = np.zeros(n), np.empty(n, np.complex128)
    count = delivered = promised = 0.0
    for s in range(len(rows)):
        power = inner(forecasts[s], forecasts[s]).real
        if power > 0 and inner(rows[s], rows[s]).real > 0:
            delivered += _residual(forecasts[s], rows[s], shrink, residual)
            promised, count = promised + power, count + 1
            for j in range(n):
                squares[j] += abs2(inner(space[j], residual))
    if not count:
        return
    total = weighted = allowed = 0.0
    for j in range(n):
        weight = 1.05 - noise / variances[j]  # a direction that is all noise tells little
        total += variances[j]
        weighted += weight * squares[j] / count
        allowed += weight * variances[j]
    ratio = weighted / allowed
    sums[_COUNT] += 1
    sums[_WORTH] += worth * math.sqrt(count)
    trust = (
        min(1.0, _OUTLIER * max(sums[_USUAL], sums[_RECENT]) / ratio) if sums[_COUNT] > 3 else 1.0
    )
    # Early models are the worst, so their scores fade faster than in a plain mean.
    slow = max(2 / (sums[_COUNT] + 1), 1 / _LONG)
    sums[_RECENT] += max(slow, 1 / _SHORT) * (trust * ratio - sums[_RECENT])
    sums[_USUAL] += slow * (trust * ratio - sums[_USUAL])
    sums[_DELIVERED] += slow * (delivered / count - sums[_DELIVERED])
    sums[_PROMISED] += slow * (promised / count - sums[_PROMISED])
    for j in range(n):
        seen[j] += slow * (trust * squares[j] / (count * total) - seen[j])
        expected[j] += slow * (variances[j] / total - expected[j])


@kernel
def _error(
    averages: Averages, modelled: Reals, noise: float, stated: float, depth: float
) -> tuple[Reals, float, float]:
    seen, expected, sums = averages
    evidence = min(sums[_WORTH], 2 * _LONG * sums[_WORTH] / sums[_COUNT])
    own = evidence / (evidence + _POOLING)
    variances = np.empty(len(seen))
    for j in range(len(seen)):
        ratio = own * seen[j] / expected[j] + (1 - own) * sums[_USUAL]
        variances[j] = ratio * modelled[j] + max(ratio * noise - stated, 0.0)
    total = squares = 0.0
    for variance in variances:
        total, squares = total + variance, squares + variance**2
    evidence *= min(total**2 / (squares + 1e-300), _MOST_SPREAD) if total else 1.0
    caution = 1 + _SAMPLING * (1 / math.sqrt(evidence) + depth / evidence)
    return variances, caution * max(1.0, _STARTLE * sums[_RECENT] / sums[_USUAL]), _shrink(sums)
