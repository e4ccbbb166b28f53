"""The iterations: keep the best safe beams, try the certificate, step, and round the kinks less."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.design.newton.caps import Limits, power_within, price_worst_antenna, reprice
from safebeam.design.newton.certificate import certify
from safebeam.design.newton.expansion import Margins
from safebeam.design.newton.frames import Frame
from safebeam.design.newton.line_search import BACKTRACK, line_search
from safebeam.design.newton.point import Point, evaluate, imbalance
from safebeam.design.newton.start import first_balance
from safebeam.design.newton.step import newton_step
from safebeam.numerics.arrays import Complexes
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import inner
from safebeam.solution import OPTIMALITY_GAP

GAP = 0.9 * OPTIMALITY_GAP

# The first width over which kinks are rounded, as a share of each user's signal. A search that
# meets a kink turns cautious: it widens the rounding, narrows it slowly, and never accepts a loss.
_BOLD, _CAUTIOUS, _UNROUNDED = 1e-3, 0.1, 1e-9
_CLOSE = 3e-3  # after a step with less relative gain, its factorisation serves once more
_BALANCINGS, _FIXED_BALANCINGS = 4, 20  # before a step; fixed directions have nothing else to do
_STALLED = 2  # steps without gain, after which the search ends
_IDLE = 1e-3  # of the finest rounding: a step that promises less is without gain
_TIE = 1e-5  # of the power: within it, a stationary point is better than an earlier one
# Imbalances, as logarithms of power: that a step repairs itself, and that an answer may keep.
REPAIRABLE, _HURRIED, _FINAL = 0.5, 0.03, 1e-4


class Searched(NamedTuple):
    best: Complexes  # beams that meet the targets and limits, if `level` is positive
    level: float  # they do so with their powers divided by this
    lower_bound: float
    last: Point
    iterations: int
    converged: bool


@kernel
def search(frame: Frame, margins: Margins, limits: Limits, directions: Complexes) -> Searched:
    num_users, n = directions.shape
    fixed, cautious, capped = margins.fixed_directions, margins.ball, False
    unknowns = 0 if fixed else 2 * num_users * n
    H, prices = np.empty((unknowns, unknowns)), np.ones(n)
    rounding = _UNROUNDED if fixed else _CAUTIOUS if cautious else _BOLD
    point = evaluate(frame, margins, first_balance(frame, directions, prices), prices, rounding)
    best, best_level, best_power, bound = directions, 0.0, math.inf, 0.0
    iterations, idle, close = 0, 0, False
    while True:
        stalled = idle >= _STALLED
        last = fixed or stalled or iterations >= limits.max_iterations
        for _ in range(_FIXED_BALANCINGS if fixed else _BALANCINGS):
            if _balanced(point, last, fixed or stalled):
                break
            point = evaluate(frame, margins, point.plan, prices, rounding)
        level, power = point.plan.level, power_within(point, limits)
        if power < best_power * (1 + _TIE * (stalled and not margins.concave)):
            best, best_level, best_power = point.beams, point.level, power
        if fixed:
            price_worst_antenna(point, limits, prices)

        goal = min(best_power * (1 - GAP), limits.enough, limits.max_power)
        if margins.concave and (last or capped or goal == math.inf or level * goal < 1 + 2 * GAP):
            hope = goal * (1 + 0.5 * GAP)
            bound = max(bound, certify(frame, margins, limits, point, prices, hope))
        if bound >= goal or last:
            break

        iterations += 1
        step, rise, promise = newton_step(H, frame, margins, point, prices, close)
        if not promise >= 0:
            break
        finest = _finest_rounding(level, point.scale)
        if margins.concave:
            idle += promise < _IDLE * finest * point.scale and rounding < 2 * finest and not capped
        elif _stationary(level, promise) and (
            power < math.inf or level <= 0 or level * limits.max_power < 1
        ):
            idle = _STALLED
            continue
        if level > 0 and limits.max_antenna_power[0] < math.inf:
            capped = reprice(H, point, rise, limits.max_antenna_power, prices, step)
        distance = promise / point.scale
        finer = _next_rounding(rounding, finest, distance, step, cautious)
        trial, length = line_search(frame, margins, point, step, prices, rounding, finer, cautious)
        point, rounding = trial, rounding + length * (finer - rounding)
        close = not (close or cautious or capped) and length == 1 and distance < _CLOSE
        if length == 0 or (length < BACKTRACK and not cautious):
            cautious, rounding = True, min(max(10 * rounding, distance), _CAUTIOUS)
            point = evaluate(frame, margins, point.plan, prices, rounding)
    converged = bound >= goal or idle >= _STALLED
    return Searched(best, best_level, bound, point, iterations, converged)


@kernel
def _balanced(point: Point, last: bool, final: bool) -> bool:
    """A step repairs a moderate imbalance itself; only a `final` point is worth balancing fully."""
    level, spread = point.plan.level, imbalance(point)
    if not last:
        return not spread > REPAIRABLE
    if not final:
        return level <= 0 or spread < _HURRIED
    return level <= 0 or (spread < _FINAL and point.level > level * (1 - _TIE))


@kernel
def _finest_rounding(level: float, scale: float) -> float:
    """The least rounding worth having: less changes neither the power nor a proof."""
    return max((0.4 * GAP if level > 0 else 0.02) * abs(level) / scale, 1e-12)


@kernel
def _next_rounding(
    rounding: float, finest: float, distance: float, step: Complexes, cautious: bool
) -> float:
    """Rounding must cover the next step's error, where `distance` is this step's relative gain."""
    wanted = 0.03 * distance**1.5
    if cautious:
        wanted = distance + 0.1 * inner(step.ravel(), step.ravel()).real
    wanted = max(wanted, finest, (0.1 if cautious else 0.01) * rounding)
    return wanted if wanted < 0.7 * rounding else rounding


@kernel
def _stationary(level: float, promise: float) -> bool:
    """The stop for margins without a certificate."""
    return promise < (1e-5 if level > 0 else 1e-3) * abs(level)
