"""The iterations: keep the best safe beams, try the certificate, step, and round the kinks less."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.arrays import Complexes, Reals
from safebeam.blas import ADJOINT, PLAIN, multiply
from safebeam.compiled import kernel
from safebeam.linalg import abs2, inner
from safebeam.newton.balance import Balance, balance
from safebeam.newton.caps import reprice
from safebeam.newton.certificate import least_cost
from safebeam.newton.expansion import Margins, gradient_change, linear_margins
from safebeam.newton.frames import Frame
from safebeam.newton.point import Point, antenna_powers, evaluate, imbalance
from safebeam.newton.step import newton_step

_GAP = 9e-5  # just inside `OPTIMALITY_GAP`
_BACKTRACK, _TRIALS = 0.3, 5


class Limits(NamedTuple):
    """When to stop. Powers are in the frame's units."""

    max_power: float
    max_antenna_power: Reals  # (n,)
    enough: float  # a lower bound that would answer the caller's question
    max_iterations: int
    fixed_directions: bool


class Outcome(NamedTuple):
    best: Complexes  # beams that meet the targets and limits; no rows if there are none
    lower_bound: float
    last: Complexes
    blame: Reals
    iterations: int
    converged: bool


@kernel
def search(frame: Frame, margins: Margins, limits: Limits, directions: Complexes) -> Outcome:
    num_users, n = directions.shape
    H = np.empty((2 * num_users * n, 2 * num_users * n))
    prices, most, capped = np.ones(n), 0.0, False
    for cap in limits.max_antenna_power:
        most += cap
    most = min(most, limits.max_power)
    cautious = margins.kinked
    rounding = 1e-9 if limits.fixed_directions else 0.1 if cautious else 1e-3
    at = _first_balance(frame, directions, prices)
    best, best_power, bound = directions[:0], math.inf, 0.0
    point = evaluate(frame, margins, at, prices, rounding)
    iterations = stalls = 0
    while True:
        last = iterations >= limits.max_iterations or stalls > 1
        tolerance = 1e-6 if limits.fixed_directions else 0.03 if last else 0.5
        for _ in range(20 if limits.fixed_directions else 4):
            if not imbalance(point) > tolerance or (point.plan.level <= 0 and tolerance < 0.5):
                break
            point = evaluate(frame, margins, point.plan, prices, rounding)
        level = point.plan.level
        power = _power_within(point, limits)
        if power < best_power:
            best, best_power = _scaled(point.beams, 1 / math.sqrt(point.level)), power
        if limits.fixed_directions:
            last = True
            _price_worst_antenna(point, limits.max_antenna_power, prices)
        may_close = abs(level * best_power - 1) < 3 * _GAP or level * min(most, limits.enough) < 1
        if margins.concave and (last or may_close or best_power == math.inf or capped):
            bound = max(bound, _certify(frame, margins, limits, point, prices))
            bound = math.inf if bound > most else bound
        proven = bound >= min(best_power * (1 - _GAP), limits.enough)
        if proven or last:
            break
        iterations += 1
        step, rise, promise = newton_step(H, frame, margins, point, prices)
        if not promise >= 0:
            break
        # The least rounding worth having: finer changes neither the power nor a proof.
        finest = max((0.4 * _GAP if level > 0 else 0.02) * abs(level) / point.scale, 1e-12)
        settled = promise < (1e-5 if level > 0 else 1e-3) * abs(level) and point.level >= level * (
            1 - _GAP
        )
        if settled and not margins.concave and (power < math.inf or level * most < 1):
            proven = True
            break
        stalls += promise < 1e-3 * finest * point.scale and rounding < 2 * finest and not capped
        if level > 0 and limits.max_antenna_power[0] < math.inf:
            capped = reprice(H, point, rise, limits.max_antenna_power, prices, step)
        distance = promise / point.scale
        wanted = (
            distance + 0.1 * inner(step.ravel(), step.ravel()).real
            if cautious
            else 0.03 * distance**1.5
        )
        finer = max(finest, 0.01 * rounding, wanted)
        finer = finer if finer < 0.7 * rounding else rounding
        trial, length = _line_search(frame, margins, point, step, prices, rounding, finer, cautious)
        if length > 0:
            point, rounding = trial, rounding + length * (finer - rounding)
        if length == 0 or (length < _BACKTRACK and not cautious):
            cautious, rounding = True, min(max(10 * rounding, distance), 0.1)
            point = evaluate(frame, margins, point.plan, prices, rounding)
    blame = np.empty(num_users)
    for i in range(num_users):
        blame[i] = point.plan.multipliers[i] * point.signal[i] / point.scale
    return Outcome(best, bound, point.beams, blame, iterations, proven or stalls > 1)


@kernel
def _first_balance(frame: Frame, directions: Complexes, prices: Reals) -> Balance:
    """Powers that balance the margins' means."""
    num_users, n = directions.shape
    gradient = np.empty((num_users, n, n), np.complex128)
    for i in range(num_users):
        multiply(frame.views[i], ADJOINT, frame.views[i], PLAIN, gradient[i])
    return balance(frame, gradient, np.zeros(num_users), directions, prices)


@kernel
def _scaled(beams: Complexes, factor: float) -> Complexes:
    scaled = np.empty_like(beams)
    for k in range(len(beams)):
        for a in range(beams.shape[1]):
            scaled[k, a] = factor * beams[k, a]
    return scaled


@kernel
def _power_within(point: Point, limits: Limits) -> float:
    """The power at which the point's beams meet the targets; infinite if that breaks a limit."""
    if not point.level > 0:
        return math.inf
    total, allowed = 0.0, point.level * (1 - 1e-7)  # the verifier may add a rounding error
    for a, power in enumerate(antenna_powers(point.beams)):
        total += power if power <= allowed * limits.max_antenna_power[a] else math.inf
    return total / point.level if total <= allowed * limits.max_power else math.inf


@kernel
def _price_worst_antenna(point: Point, caps: Reals, prices: Reals) -> None:
    """Fixed directions cannot spare an antenna, so one over its limit proves infeasibility."""
    worst, chosen = point.plan.level, -1
    for a, power in enumerate(antenna_powers(point.beams)):
        if power > worst * caps[a] > 0:
            worst, chosen = power / caps[a], a
    if chosen >= 0:
        prices[chosen] = 1e9


@kernel
def _certify(frame: Frame, margins: Margins, limits: Limits, point: Point, prices: Reals) -> float:
    """A lower bound on the power: the least cost at `prices`, less the rent for the limits."""
    num_users, gradient = len(point.beams), point.expansion.gradient
    multipliers = balance(frame, gradient, np.zeros(num_users), point.beams, prices).multipliers
    outside = np.empty(num_users)
    for i in range(num_users):
        outside[i] = margins.trace * abs2(frame.views[i, 0, 0])
    directions = point.beams if limits.fixed_directions else point.beams[:0]
    bound = least_cost(frame, gradient, multipliers, prices, outside, directions)
    for a in range(len(prices)):
        if prices[a] > 1:
            bound -= (prices[a] - 1) * limits.max_antenna_power[a]
    return bound


@kernel
def _line_search(
    frame: Frame,
    margins: Margins,
    point: Point,
    step: Complexes,
    prices: Reals,
    rounding: float,
    finer: float,
    cautious: bool,
) -> tuple[Point, float]:
    """A better point along `step`, and the share of the step and of the finer rounding taken.

    Each trial is balanced by the margins' second-order model, so that it needs one evaluation.
    """
    plan, beams, here = point.plan, point.beams, point.expansion
    num_users, n = beams.shape
    length, cost = 1.0, 0.0
    for k in range(num_users):
        length = min(
            length, math.sqrt(inner(beams[k], beams[k]).real / inner(step[k], step[k]).real)
        )
    for a, power in enumerate(antenna_powers(plan.beams)):
        cost += prices[a] * power
    slack = (1e-3 if cautious else 0.5) * rounding * point.scale
    change = gradient_change(plan.signs, margins, here, beams, step)
    gradient, moved, midway = np.empty_like(change), np.empty_like(beams), np.empty_like(beams)
    for _ in range(_TRIALS):
        for i in range(num_users):
            for a in range(n):
                moved[i, a] = beams[i, a] + length * step[i, a]
                midway[i, a] = beams[i, a] + 0.5 * length * step[i, a]
                for b in range(n):
                    gradient[i, a, b] = here.gradient[i, a, b] + length * change[i, a, b]
        gaps = linear_margins(plan.signs, change, midway)
        for i in range(num_users):
            gaps[i] = point.gaps[i] + length * gaps[i]
        ratio = 1 + length * (finer / rounding - 1)
        trial = evaluate(
            frame, margins, balance(frame, gradient, gaps, moved, prices), prices, rounding * ratio
        )
        merit = trial.plan.level  # of the rounded margins, which are what the step improves
        for i in range(num_users):
            before = ratio * here.bonus[i] * trial.signal[i] / point.signal[i]
            merit += trial.plan.multipliers[i] * (trial.expansion.bonus[i] - before)
        if merit > plan.level / cost - slack:
            return trial, length
        length *= _BACKTRACK
    return point, 0.0
