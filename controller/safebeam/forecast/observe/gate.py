"""The one test of a new estimate: its innovation, over what is usual for its part.

A large one is an outlier. Page's CUSUM of the same evidence detects a change: two outliers in a
row, a run of smaller surprises, or a fall in energy, which leaves innovations small.
"""

import math

from safebeam.forecast.modes import ENERGY, EXPECTED, POWER, REAL
from safebeam.forecast.predict.calibration import EVIDENCE
from safebeam.forecast.state import Part
from safebeam.numerics.arrays import Reals
from safebeam.numerics.compiled import lean_kernel

_OUTLIER = 12.0  # times the usual; an error in one real dimension passes that once in 2,000
_TOLERATED = 2.5  # times it, below which the CUSUM falls
_ALARM = 1.95 * math.log(_OUTLIER / _TOLERATED)
_HEAD_START = 0.7  # of the alarm: Lucas and Crosier's fast initial response
_BLOCKAGE, _ODDS = 10.0, 9.0  # the fall in energy that is watched for, and the log odds of an alarm
_RECENT, _USUAL = 4, 64  # memories, in estimates


@lean_kernel
def innovation(sums: Reals) -> float:
    """Over what the model expects. Weak directions count for more, so a turn into one shows."""
    missed = allowed = 0.0
    for j in range(sums.shape[1]):
        weight = 1 / math.sqrt(sums[EXPECTED, j])
        missed += weight * (sums[ENERGY, j] - 2 * sums[REAL, j] + sums[POWER, j])
        allowed += weight * sums[EXPECTED, j]
    return missed / allowed


@lean_kernel
def is_outlier(part: Part, size: float) -> bool:
    usual = max(part.usual, part.recent) if part.gated >= EVIDENCE else 1e6
    return not size <= _OUTLIER * usual


@lean_kernel
def has_changed(part: Part, size: float, sums: Reals) -> bool:
    """Count an innovation of this `size`, and say whether the channel has changed."""
    energy = predicted = 0.0
    for j in range(sums.shape[1]):
        energy, predicted = energy + sums[ENERGY, j], predicted + sums[POWER, j] + sums[EXPECTED, j]
    blocked = (math.log(_BLOCKAGE) - (_BLOCKAGE - 1) * energy / predicted) * _ALARM / _ODDS
    outlier = is_outlier(part, size)
    surprise = _OUTLIER if outlier else size / part.usual if part.gated >= EVIDENCE else 1.0
    evidence = math.log(min(surprise, _OUTLIER) / _TOLERATED + 1e-9)
    part.cusum = max(part.cusum + (blocked if blocked > evidence else evidence), 0.0)
    part.run = (part.run + (not outlier)) * (part.cusum > 0)
    if not outlier:
        part.gated += 1
        part.recent += (size - part.recent) / min(part.gated, _RECENT)
        typical = min(size, _TOLERATED * part.usual) if part.gated > EVIDENCE else size
        part.usual += (typical - part.usual) * max(2 / (part.gated + 1), 1 / _USUAL)
        part.usual = max(part.usual, 0.1)
    return bool(part.cusum > _ALARM)


@lean_kernel
def is_suspect(part: Part) -> bool:
    """Whether a change is too likely for any promise, as it is after one outlier."""
    return bool(part.cusum > _ALARM / 2)


@lean_kernel
def start_again(part: Part) -> None:
    """For a new record. An old motion starts under suspicion, which a usual innovation lifts."""
    part.cusum, part.run, part.recent = _HEAD_START * _ALARM * part.inherits, 0, part.usual


@lean_kernel
def startle(part: Part) -> None:
    """An offset that was found from one estimate has an error, for the next few to allow for."""
    part.recent = max(part.recent, _OUTLIER * part.usual)
