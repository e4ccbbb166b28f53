"""An iterate: beams, their margins' expansion, and the balance that the expansion asks for."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.design.newton.balance import Balance, balance
from safebeam.design.newton.expansion import Expansion, Margins, expand, linear_margins
from safebeam.design.newton.frames import Frame
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, inner


class Point(NamedTuple):
    beams: Complexes  # (users, n), costing one in all
    level: float  # the least margin over noise; zero where the targets were lowered
    expansion: Expansion
    gaps: Reals  # tr(R_i Z_i) - F_i: what rounding the kinks costs each supergradient
    signal: Reals  # the size of the terms in each margin, and the unit of its rounding
    scale: float  # the same for the level
    plan: Balance


@kernel
def evaluate(frame: Frame, margins: Margins, at: Balance, prices: Reals, rounding: float) -> Point:
    """The point at a balance's beams, with kinks rounded over `rounding` of each signal."""
    num_users, n = at.beams.shape
    signal, smoothing = signals(frame, at.signs, at.beams), np.empty(num_users)
    for k in range(num_users):
        smoothing[k] = rounding * signal[k] / (n + 2)
    expansion = expand(frame, margins, at.signs, at.beams, smoothing)
    gaps = linear_margins(at.signs, expansion.gradient, at.beams)
    level = math.inf if at.level > 0 else 0.0
    for i in range(num_users):
        gaps[i] -= expansion.margin[i]
        level = min(expansion.margin[i] / frame.noise[i], level)
    plan = balance(frame, expansion.gradient, gaps, at.beams, prices)
    return Point(at.beams, level, expansion, gaps, signal, weighted(plan.multipliers, signal), plan)


@kernel
def signals(frame: Frame, signs: Reals, beams: Complexes) -> Reals:
    """About ``|hᴴ w|² / γ`` for each user, but never zero."""
    num_users, n = beams.shape
    signal = np.empty(num_users)
    for k in range(num_users):
        gain = 0j
        for a in range(n):
            gain += frame.views[k, n, a] * beams[k, a]
        signal[k] = signs[k, k] * (abs2(gain) + 0.01 * inner(beams[k], beams[k]).real)
    return signal


@kernel
def weighted(weights: Reals, values: Reals) -> float:
    total = 0.0
    for i in range(len(values)):
        total += weights[i] * values[i]
    return total


@kernel
def longest_step(beams: Complexes, step: Complexes, share: float) -> float:
    """How much of `step`, at most all, moves no beam by more than `share` of its length."""
    length = 1.0
    for k in range(len(beams)):
        length = min(
            length, share * math.sqrt(inner(beams[k], beams[k]).real / inner(step[k], step[k]).real)
        )
    return length


@kernel
def imbalance(point: Point) -> float:
    """The largest factor, as a logarithm, by which balancing would change a beam's power."""
    worst = 0.0
    for k in range(len(point.beams)):
        planned, now = point.plan.beams[k], point.beams[k]
        worst = max(worst, abs(math.log(inner(planned, planned).real / inner(now, now).real)))
    return worst


@kernel
def antenna_powers(beams: Complexes) -> Reals:
    powers = np.zeros(beams.shape[1])
    for k in range(len(beams)):
        for a in range(len(powers)):
            powers[a] += abs2(beams[k, a])
    return powers
