"""Scoring forecasts on each new estimate, which their model has not seen: by lead and by direction.

A score ignores the phase that the whole band shares, which costs no SINR.
"""

import math

import numpy as np

from safebeam.forecast.modes import Sums, Work
from safebeam.forecast.predict.neighbours import unit_phasor
from safebeam.forecast.state import Part, Tally, Track, tally_at
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.linalg import abs2

# In scores. A shorter memory follows a change sooner, and asks for more caution.
_MEMORY = 150.0
NEWEST_SHARE = 0.5  # of the newest score in the surplus; less is steadier, and lags behind a rise
_LEAST_SHRINKAGE = 0.5  # of a forecast's amplitude
_TELLS_NOTHING = 1.05  # a direction that is all noise weighs this, less one


@lean_kernel
def compare(part: Part, track: Track, noise: float, heard: float, work: Work) -> None:
    """Complete `work.sums` for its estimate and its forecast, with the `noise` as expected too.

    Gaps in the estimate hold the forecast, so the share that was `heard` has all of the error.
    """
    sums = work.sums
    num_directions = len(sums.power)
    for j in range(num_directions):
        sums.power[j] = 0.0
        sums.overlap[j] = 0j
        sums.expected[j] = heard * (sums.expected[j] + noise)
    per_subband = num_directions / work.seen.size
    for mode in track.order.reshape(-1)[: part.modes]:
        power = 0.0
        overlap = 0j
        for tile in range(len(work.seen)):
            mean = np.complex128(work.mean[tile, mode])
            power += abs2(mean)
            overlap += work.seen[tile, mode] * mean.conjugate()
        sums.power[mode % num_directions] += power * per_subband
        sums.overlap[mode % num_directions] += overlap * per_subband


@lean_kernel
def shrinkage(track: Track, index: int) -> float:
    """The factor on a forecast that has promised more power than arrived along it."""
    scores = track.scores[index]
    if not scores.count:
        return 1.0
    share = scores.delivered / scores.promised
    return math.sqrt(min(max(share, _LEAST_SHRINKAGE**2), 1.0))


@lean_kernel
def score(track: Track, index: int, noise: float, work: Work) -> None:
    """Count the forecast that `compare` has summed, at the lead with this `index`.

    Ignoring the phase hides half of the error along the forecast, so the other half counts twice.
    """
    scores = track.scores[index]
    tally = tally_at(track, index)
    sums = work.sums
    power = sums.power.sum() + 1e-300
    overlap = sums.overlap.sum()
    shrink = shrinkage(track, index)
    along = abs(overlap) / power
    miss = math.sqrt(2) * (along - shrink)
    turn = unit_phasor(overlap)
    scores.count = min(scores.count + 1, 2 * _MEMORY)
    # Early models are the worst, so their scores fade faster than in a plain mean.
    weight = 2 / (scores.count + 1)
    ratio, error = _score_directions(tally, sums, noise, along - miss, turn, weight)
    strayed = (miss * power) ** 2
    implied = 1e-300
    total = sums.expected.sum()
    surplus = error - tally.seen.sum() * total
    scores.surplus += NEWEST_SHARE * (surplus - scores.surplus)
    for j, seen in enumerate(tally.seen):
        implied += sums.power[j] * seen * total
    scores.ratio += weight * (ratio - scores.ratio)
    scores.delivered += weight * ((along**2 - miss**2) * power - scores.delivered)
    scores.promised += weight * (power - scores.promised)
    scores.strayed += weight * (strayed - scores.strayed)
    scores.implied += weight * (implied - scores.implied)


@lean_kernel
def _score_directions(
    tally: Tally, sums: Sums, noise: float, size: float, turn: complex, weight: float
) -> tuple[float, float]:
    """Score the forecast times `size` and `turn`.

    Returns:
        Its error over the expected one, and its error in all directions together.
    """
    total = sums.expected.sum()
    whole_error = 0.0
    seen = 0.0
    allowed = 0.0
    for j, expected in enumerate(sums.expected):
        arrived = (sums.overlap[j] * turn.conjugate()).real
        error = max(sums.energy[j] - 2 * size * arrived + size**2 * sums.power[j], 0.0)
        whole_error += error
        tally.seen[j] += weight * (error / total - tally.seen[j])
        tally.expected[j] += weight * (expected / total - tally.expected[j])
        tally.arrived[j] += weight * (arrived / total - tally.arrived[j])
        tally.promised[j] += weight * (sums.power[j] / total - tally.promised[j])
        telling = _TELLS_NOTHING - noise / expected
        seen += telling * error
        allowed += telling * expected
    return seen / allowed, whole_error
