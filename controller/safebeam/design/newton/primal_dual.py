"""Steps on the beams for Method I, whose optimum usually lies on several kinks at once.

There, a rounded margin's gradient swings from side to side, and `search` crawls. So each user's
supergradient is a variable of its own (see `ball`), and the beams follow the central path with
Mehrotra's predictor and corrector. The step itself, the balance and the certificate are shared.
"""

import math

import numpy as np

from safebeam.design.newton import ball
from safebeam.design.newton.balance import Balance, balance
from safebeam.design.newton.ball import BY_CORNER, BY_SHIFT, DUAL, INVERSE, SLACK, mix, product
from safebeam.design.newton.caps import Limits, power_within
from safebeam.design.newton.certificate import least_cost
from safebeam.design.newton.expansion import Expansion, Margins, pulls
from safebeam.design.newton.frames import Frame, lift
from safebeam.design.newton.point import Point, evaluate, imbalance, longest_step, signals, weighted
from safebeam.design.newton.search import GAP, REPAIRABLE, Searched
from safebeam.design.newton.start import first_balance
from safebeam.design.newton.step import newton_step
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import PLAIN, TRANSPOSE, multiply, substitute
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import inner

_FIRST_GAP = 0.3  # tr(X Σ) over the user's signal
_INSIDE = 1 - 1e-7  # X aims at this share of d², so that rounding leaves it a supergradient
_NEAR = 5e-3  # the relative gap from which the beams' true margins are worth evaluating
# The share of the gap that a step aims to leave, far from the end and near it. Less takes fewer
# steps, until the boundary shortens them.
_CENTRING, _LAST_CENTRING = 0.15, 0.02
# Of the way to the cones' boundaries. Going close pays only after a step that was this `_LONG`.
_REACH, _BOLD_REACH, _LONG = 0.85, 0.95, 0.7


@kernel
def follow_path(frame: Frame, margins: Margins, limits: Limits, directions: Complexes) -> Searched:
    """As `search`, where the only constant is d² > 0 and no limit on an antenna binds."""
    num_users, n = directions.shape
    H, prices, zeros = (
        np.empty((2 * num_users * n, 2 * num_users * n)),
        np.ones(n),
        np.zeros(num_users),
    )
    views = np.zeros((num_users, n + 2, n), np.complex128)
    radii2, shares, gaps = np.empty(num_users), np.empty(num_users), np.empty(num_users)
    for i in range(num_users):
        radii2[i] = _INSIDE * margins.constants[i, 0]
        for a in range(n + 1):
            for b in range(n):
                views[i, a, b] = frame.views[i, a, b]
    at = first_balance(frame, directions, prices)
    point = evaluate(frame, margins, at, prices, _FIRST_GAP)
    at = point.plan if imbalance(point) > REPAIRABLE else at
    beams, signal = at.beams, signals(frame, at.signs, at.beams)
    forms = _forms(views, at.signs, beams, beams)
    stacks = np.zeros((num_users, 5, n + 2, n + 2), np.complex128)
    for i in range(num_users):
        ball.centre(stacks[i], forms[i], radii2[i], _FIRST_GAP * signal[i] / (n + 2))

    best, best_level, best_power, bound = directions, 0.0, math.inf, 0.0
    iterations, progress, signs = 0, 1.0, at.signs
    while True:
        gradient, inside = np.empty((num_users, n, n), np.complex128), True
        for i in range(num_users):
            shares[i] = ball.linearise(stacks[i])
            X = stacks[i, DUAL]
            lift(views[i], frame.white, X, gradient[i])
            gaps[i] = inner(X.ravel(), stacks[i, SLACK].ravel()).real
            inside &= ball.outside_corner(X) <= margins.constants[i, 0] * X[n, n].real
        at, signal = balance(frame, gradient, zeros, beams, prices), signals(frame, signs, beams)
        gap, scale = weighted(at.multipliers, gaps), weighted(at.multipliers, signal)
        last = iterations >= limits.max_iterations or not (inside and gap > 1e-11 * scale)
        if at.level > 0 and (last or gap < _NEAR * at.level):
            point = evaluate(frame, margins, at, prices, 1e-8)
            for _ in range(3 if last else 1):
                point = evaluate(frame, margins, point.plan, prices, 1e-8)
                if power_within(point, limits) < best_power:
                    best, best_level, best_power = point.beams, point.level, 1 / point.level
        goal = min(best_power * (1 - GAP), limits.enough, limits.max_power)
        if inside and (last or at.level <= 0 or goal < math.inf):
            hope = goal * (1 + 0.5 * GAP)
            proof = least_cost(frame, gradient, at.multipliers, prices, zeros, beams[:0], hope)
            bound = max(bound, proof)
        if bound >= goal or last:
            break

        iterations += 1
        centring = _CENTRING * math.sqrt(min(1.0, 10 * gap / scale))
        centring = max(centring, _LAST_CENTRING, 1 - progress)
        for i in range(num_users):
            gaps[i] = centring * signal[i] * gap / scale
        at = balance(frame, gradient, gaps, beams, prices)
        here = Point(
            beams, 0.0, _expansion(frame, views, stacks, gradient), gaps, signal, scale, at
        )
        layout = Margins(0, 1, 2, False, 0.0, True, True, False, margins.constants)
        free, _, promise = newton_step(H, frame, layout, here, prices, False)
        if not promise >= 0:
            limits = Limits(limits.max_power, limits.max_antenna_power, limits.enough, 0)
            continue
        reach = _BOLD_REACH if at.level > 0 and progress > _LONG and iterations > 1 else _REACH
        beams, progress = _move(H, frame.white, views, stacks, shares, radii2, here, free, reach)
        signs = at.signs
    converged = bound >= goal
    final = Point(at.beams, 0.0, point.expansion, gaps, signal, scale, at)
    return Searched(best, best_level, bound, final, iterations, converged)


@kernel
def _forms(views: Complexes, signs: Reals, left: Complexes, right: Complexes) -> Complexes:
    """Each user's ``T sym(Σ_k signs[i, k] left_k right_kᴴ) Tᴴ``."""
    num_users, size, n = views.shape
    seen = np.empty((2, num_users * size, num_users), np.complex128)
    multiply(views.reshape(-1, n), PLAIN, left, TRANSPOSE, seen[0])
    multiply(views.reshape(-1, n), PLAIN, right, TRANSPOSE, seen[1])
    forms = np.zeros((num_users, size, size), np.complex128)
    for i in range(num_users):
        first, second = seen[0, i * size : (i + 1) * size], seen[1, i * size : (i + 1) * size]
        for a in range(size):
            for k in range(num_users):
                first[a, k] *= signs[i, k]
        mix(forms[i], 0.0, 1.0, product(first, second))
    return forms


@kernel
def _expansion(frame: Frame, views: Complexes, stacks: Complexes, gradient: Complexes) -> Expansion:
    """The curvature ``tr(X dΣ Σ⁻¹ dΣ)``, least over the changes of t and f."""
    num_users, n, _ = gradient.shape
    terms, weights = np.empty((num_users, 4, n, n), np.complex128), np.empty((num_users, 2))
    for i in range(num_users):
        for slot in range(4):
            lift(views[i], frame.white, stacks[i, slot], terms[i, slot])
        weights[i, 0] = -1 / stacks[i, BY_CORNER, n, n].real
        weights[i, 1] = -1 / ball.outside_corner(stacks[i, BY_SHIFT])
    return Expansion(np.zeros(num_users), np.zeros(num_users), gradient, terms, weights)


@kernel
def _move(
    factor: Reals,
    white: bool,
    views: Complexes,
    stacks: Complexes,
    shares: Reals,
    radii2: Reals,
    here: Point,
    free: Complexes,
    reach: float,
) -> tuple[Complexes, float]:
    """Update `stacks`; returns the new beams and the shortest share of a step that was taken.

    `free` is the step if each X stayed put. The predictor adds the pull of X's move to the gaps in
    `here`, and the corrector that of the second-order terms that the predictor reveals.
    """
    beams, plan = here.beams, here.plan
    num_users, n = beams.shape
    residuals = _forms(views, plan.signs, beams, beams)
    aims = np.zeros_like(residuals)
    moved = np.empty((num_users, n, n), np.complex128)
    for i in range(num_users):
        ball.residual(stacks[i], residuals[i])
        mix(aims[i], 0.0, here.gaps[i] / (n + 2), stacks[i, INVERSE])
    step, length, progress = free, 1.0, 1.0
    for predicting in (True, False):
        for i in range(num_users):
            change = ball.respond(stacks[i], shares[i], radii2[i], aims[i], residuals[i].copy())
            lift(views[i], white, change, moved[i])
        step = _pulled(factor, plan, moved, beams, free)
        length, dS = longest_step(beams, step, 0.5), _forms(views, plan.signs, step, beams)
        squares = _forms(views, plan.signs, step, step) if predicting else dS
        for i in range(num_users):
            mix(dS[i], 2.0, 1.0, residuals[i])
            change = ball.respond(stacks[i], shares[i], radii2[i], aims[i], dS[i])
            if predicting:
                mix(aims[i], 1.0, -length, product(product(change, dS[i]), stacks[i, INVERSE]))
                mix(residuals[i], 1.0, length, squares[i])
            else:
                progress = min(progress, ball.advance(stacks[i, DUAL], change, 1.0, reach))
                progress = min(progress, ball.advance(stacks[i, SLACK], dS[i], length, reach))
    result = np.empty_like(beams)
    for k in range(num_users):
        for a in range(n):
            result[k, a] = beams[k, a] + length * step[k, a]
    scale = 1 / inner(result.ravel(), result.ravel()).real
    for k in range(num_users):
        mix(stacks[k, SLACK], scale, 0.0, stacks[k, DUAL])
        for a in range(n):
            result[k, a] *= math.sqrt(scale)
    return result, progress


@kernel
def _pulled(
    factor: Reals, plan: Balance, moved: Complexes, beams: Complexes, free: Complexes
) -> Complexes:
    """The step, once each user's gradient has `moved`."""
    pull, step = pulls(plan.signs, moved, beams), np.zeros_like(beams)
    for i in range(len(beams)):
        for k in range(len(beams)):
            for a in range(beams.shape[1]):
                step[k, a] += plan.multipliers[i] * pull[i, k, a]
    substitute(factor, step.ravel().view(np.float64))
    for k in range(len(beams)):
        for a in range(beams.shape[1]):
            step[k, a] += free[k, a]
    return step
