"""Subbands that have no forecast of their own, from the nearest that have one.

The mean is the line between the two neighbours, once their phases agree. With c the squared change
from one sounded subband to the next, and the neighbours x ≤ y such steps away, its error is
``c x max(x, 1) y / (x + y)``: a random walk's within a step, and a smooth drift's beyond.

A comb shows each delay only modulo the inverse of its spacing, so a ray that turns a whole cycle
from tooth to tooth looks flat. The rule is that of `learn.aliasing`: M rays land in an arc A only
with a chance of A^M, and unless that is small, only the strongest direction is believed. Even
that may be several rays that alias alike, so it is doubted as the whole row gets rough.
"""

import math

import numpy as np

from safebeam.forecast.modes import POWER, Work
from safebeam.forecast.state import LONG_GAP, Part, Track
from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.linalg import abs2, inner

NO_SOURCE, MUTED, OWN = range(3)  # what a subband's forecast rests on

# On the error, which far clusters made up to four times as large on TR 38.901's channels. Reports
# would show that, so the first holds while they come.
_CAUTION, _BLIND_CAUTION = 1.0, 4.0
_CHANCE = 0.02
_ROUGH = 0.1  # the change of a whole row from tooth to tooth, at which all of it may be aliased


@lean_kernel
def changes(part: Part, track: Track, trusted: bool, work: Work, out: Reals) -> float:
    """Write each direction's c over its power, for the forecast in `work`, and return the step.

    If there are no two neighbours to compare, the step is 0 and `out` stays as it is.
    """
    rows, powers, kept = work.halfway, work.sums[POWER], part.directions
    steps = pairs = 0
    for s in range(1, len(rows)):
        if 0 <= track.gaps[s] < LONG_GAP and 0 <= track.gaps[s - 1] < LONG_GAP:
            if not pairs:
                out[:] = 0.0
            turn = complex(inner(rows[s, :kept], rows[s - 1, :kept]))
            turn = turn / abs(turn) if turn else 1 + 0j
            for j in range(kept):
                out[j] += abs2(turn * rows[s, j] - rows[s - 1, j])
            steps, pairs = steps + track.subbands[s] - track.subbands[s - 1], pairs + 1
    if not pairs:
        return 0.0
    change, weak, squares = out[0], 1e-300, 1e-300
    for j in range(1, kept):
        change, weak, squares = change + out[j], weak + powers[j], squares + powers[j] ** 2
    arc = math.acos(max(1 - change / pairs / (2 * weak), -1.0)) / math.pi
    blind = not trusted and steps >= 2 * pairs
    aliased = blind and not arc ** (weak**2 / squares) < _CHANCE
    least = (change / pairs / (powers[0] + weak) / _ROUGH) ** 2 if blind else 0.0
    for j in range(kept):
        out[j] *= (_CAUTION if trusted else _BLIND_CAUTION) / (pairs * powers[j] + 1e-300)
        out[j] = 1e6 if aliased and j else max(out[j], least)
    return float(steps / pairs)


@lean_kernel
def interpolate(
    mean: Complexes, sources: Indices, s: int, step: float, shares: Reals, errors: Reals
) -> float:
    """Fill row `s` of one user's `mean` and `errors`, and return the share of it that is unknown.

    `shares` has two rows: each direction's `changes`, and its power.
    """
    low, high = s, s
    while low >= 0 and sources[low] != OWN:
        low -= 1
    while high < len(sources) and sources[high] != OWN:
        high += 1
    before = (s - low) / step if low >= 0 else math.inf
    after = (high - s) / step if high < len(sources) else math.inf
    near, far = (low, high) if before <= after else (high, low)
    x, weight = min(before, after), min(before, after) / (before + after)
    far, lost, total = far if weight else near, 0.0, 1e-300
    for j in range(shares.shape[1]):
        share = shares[0, j] * x * max(x, 1.0) * (1 - weight)  # a wrong phase is worth 2
        errors[s, j] = max(errors[near, j], errors[far, j]) + min(share, 2.0) * shares[1, j]
        lost, total = lost + min(share, 1.0) * shares[1, j], total + shares[1, j]
    turn = complex(_overlap(mean, far, near))
    turn = np.complex128(weight * turn / abs(turn) if turn else 0j)
    kept = math.sqrt(max(1 - lost / total, 0.0))
    for a in range(mean.shape[1]):
        mean[s, a] = kept * ((1 - weight) * mean[near, a] + turn * mean[far, a])
    return lost / total


@lean_kernel
def _overlap(rows: Complexes, first: int, second: int) -> complex:
    total = 0j
    for a in range(rows.shape[1]):
        total += rows[first, a].conjugate() * rows[second, a]
    return total
