"""One SQP step on the beams towards a higher common level, with the exact Hessian.

The step x maximises ``2 g·x - xᵀ H x``, where g is half the level's gradient. `H` also pins what
the level does not depend on (each beam's phase, and the common scale), and holds the linearised
constraints by a stiff penalty, so that one Cholesky factorisation does everything.
"""

import math

import numpy as np

from safebeam.design.newton.balance import SIGNAL_FLOOR
from safebeam.design.newton.expansion import Margins, pulls
from safebeam.design.newton.frames import Frame
from safebeam.design.newton.hessian import (
    add_entry,
    add_entrywise,
    add_outers,
    term_images,
    write_pairs,
)
from safebeam.design.newton.point import Point
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import add_gram, factorise, substitute
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import diagonalise, inner

_STIFFNESS = 1e6


@kernel
def newton_step(
    H: Reals, frame: Frame, margins: Margins, point: Point, prices: Reals, reuse: bool
) -> tuple[Complexes, Complexes, float]:
    """The step, g, and the rise in level that it promises; NaN for that if there is no step.

    Leaves the factorisation in `H`, which a step from very close by can `reuse`.
    """
    plan, beams, here = point.plan, point.beams, point.expansion
    rise, step, penalty = _linearise(frame, point, prices)
    if reuse:  # the penalty's rows are the old ones, so it cannot repair an imbalance
        step = rise.copy()
        substitute(H, step.ravel().view(np.float64))
        return step, rise, inner(rise.ravel(), step.ravel()).real
    images = term_images(here, beams)
    damping = 0.0
    while damping < 1e3:
        write_pairs(H, plan.signs, margins, here, beams, images, plan.multipliers)
        add_outers(H, plan.signs, margins, here, images, plan.multipliers)
        if margins.entrywise:
            add_entrywise(H, plan.signs, here, beams, plan.multipliers)
        _add_lagrangian(H, frame, point, prices, damping)
        add_gram(H, 1.0, penalty)
        if factorise(H):
            free = rise.copy()
            substitute(H, free.ravel().view(np.float64))
            substitute(H, step.ravel().view(np.float64))
            for k in range(len(step)):
                for a in range(step.shape[1]):
                    step[k, a] += free[k, a]
            return step, rise, inner(rise.ravel(), free.ravel()).real
        damping = max(100 * damping, 1e-4)
    return step, rise, math.nan


@kernel
def _linearise(frame: Frame, point: Point, prices: Reals) -> tuple[Complexes, Complexes, Reals]:
    """g; the penalty's pull towards balance; and the rows whose squares are the penalty.

    With J_i half the gradient of ``F_i - t demand_i``, ``g = Σ λ_i J_i``, and constraint i is
    ``2 (J_i - demand_i g)·x = -excess_i``.
    """
    plan, beams = point.plan, point.beams
    num_users, n = beams.shape
    jacobian = pulls(plan.signs, point.expansion.gradient, beams)
    rise, repair = np.zeros_like(beams), np.zeros_like(beams)
    for i in range(num_users):
        for k in range(num_users):
            need = frame.noise[i] if plan.level > 0 else SIGNAL_FLOOR * frame.signs[i, i] * (i == k)
            for a in range(n):
                jacobian[i, k, a] -= (plan.level * need * prices[a]) * beams[k, a]
                rise[k, a] += plan.multipliers[i] * jacobian[i, k, a]
    rows = np.empty((num_users + 1, num_users * n), np.complex128)
    for i in range(num_users):
        share = (
            plan.multipliers[i] * point.signal[i] if plan.multipliers[i] > 0 else 1e-9 * point.scale
        )
        stiffness = math.sqrt(_STIFFNESS * share) / point.signal[i]
        for k in range(num_users):
            for a in range(n):
                rows[i, k * n + a] = stiffness * (jacobian[i, k, a] - plan.demand[i] * rise[k, a])
                repair[k, a] -= (0.5 * stiffness * plan.excess[i]) * rows[i, k * n + a]
        for a in range(n):
            rows[num_users, i * n + a] = (math.sqrt(point.scale) * prices[a]) * beams[i, a]
    return rise, repair, rows.view(np.float64)


@kernel
def _add_lagrangian(H: Reals, frame: Frame, point: Point, prices: Reals, damping: float) -> None:
    """Add each beam's block ``t I - Σ_i λ_i signs[i, k] R_i``, across the beam, and pin its phase.

    With `damping`, the block's eigenvalues are made positive and raised by that share.
    """
    plan, gradient = point.plan, point.expansion.gradient
    num_users, n = point.beams.shape
    everyone, A = np.zeros((n, n), np.complex128), np.empty((n, n), np.complex128)
    u, Au = np.empty(n, np.complex128), np.empty(n, np.complex128)
    for i in range(num_users):
        for a in range(n):
            for b in range(n):
                everyone[a, b] += plan.multipliers[i] * gradient[i, a, b]
    for k in range(num_users):
        own = plan.multipliers[k] * (1 + plan.signs[k, k])
        price = plan.level
        if price <= 0:
            price *= plan.multipliers[k] * frame.signs[k, k] * SIGNAL_FLOOR
        scale, size = 1 / math.sqrt(inner(point.beams[k], point.beams[k]).real), abs(price)
        for a in range(n):
            u[a] = scale * point.beams[k, a]
        for a in range(n):
            size += abs(everyone[a, a].real) / n
            Au[a] = price * prices[a] * u[a]
            for b in range(n):
                A[a, b] = everyone[a, b] - own * gradient[k, a, b]
                Au[a] += A[a, b] * u[b]
            A[a, a] += price * prices[a]
        along = inner(u, Au).real
        for a in range(n):
            for b in range(n):
                A[a, b] -= Au[a] * u[b].conjugate() + u[a] * (Au[b] - along * u[b]).conjugate()
        if damping > 0:
            _make_positive(A, damping * size)
        for a in range(n):
            phase = 0.5 * size * u[a]
            for b in range(a, n):
                row, column = 2 * (k * n + a), 2 * (k * n + b)
                add_entry(H, row, column, A[a, b] + phase * u[b].conjugate(), -phase * u[b])


@kernel
def _make_positive(A: Complexes, least: float) -> None:
    """``A ← |A| + least I``."""
    n = len(A)
    vectors = np.zeros_like(A)
    for a in range(n):
        vectors[a, a] = 1.0
    values = diagonalise(A, vectors)
    A.fill(0.0)
    for j in range(n):
        for a in range(n):
            left = (abs(values[j]) + least) * vectors[j, a].conjugate()
            for b in range(n):
                A[a, b] += left * vectors[j, b]
