"""A lower bound on the power of the semidefinite relaxation, from any multipliers.

A concave, homogeneous margin has ``F_i(Z) ≤ tr(R_i Z)`` for all Z, where R_i is any of its
supergradients. So with ``λ ≥ 0`` and ``B_k = Σ_i λ_i signs[i, k] R_i``, transmit covariances that
meet the targets have ``Σ λ_i noise_i ≤ Σ_k tr(B_k W_k) ≤ max_k λ_max(B_k) · power``.
"""

import math

import numpy as np

from safebeam.design.newton.balance import balance
from safebeam.design.newton.caps import Limits
from safebeam.design.newton.expansion import Margins
from safebeam.design.newton.frames import Frame
from safebeam.design.newton.point import Point
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, cholesky, diagonalise

# An eigenvalue below this share of the matrices that were summed is zero, up to rounding.
_ROUNDING = 1e-13


@kernel
def certify(
    frame: Frame, margins: Margins, limits: Limits, point: Point, prices: Reals, hope: float
) -> float:
    """A lower bound on the power: the least cost at `prices`, less the rent for the limits."""
    num_users, gradient = len(point.beams), point.expansion.gradient
    multipliers = balance(frame, gradient, np.zeros(num_users), point.beams, prices).multipliers
    outside, rent = np.empty(num_users), 0.0
    for i in range(num_users):
        outside[i] = margins.trace * abs2(frame.views[i, 0, 0])
    for a in range(len(prices)):
        if prices[a] > 1:
            rent += (prices[a] - 1) * limits.max_antenna_power[a]
    directions = point.beams if margins.fixed_directions else point.beams[:0]
    return least_cost(frame, gradient, multipliers, prices, outside, directions, hope + rent) - rent


@kernel
def least_cost(
    frame: Frame,
    gradient: Complexes,
    multipliers: Reals,
    prices: Reals,
    outside: Reals,
    directions: Complexes,
    hope: float,
) -> float:
    """No beams that meet the targets cost less at these antenna `prices`; infinite if none do.

    Outside a reduced frame, R_i is ``outside[i]`` times the identity. If `directions` has rows, the
    bound is for beams along them alone. A bound above `hope` is not worth an eigenvalue's cost.
    """
    num_users, n, _ = gradient.shape
    weights, largest = multipliers.copy(), np.empty(num_users)
    everyone, B = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    best = 0.0
    for _ in range(num_users):
        need = size = everyone_outside = 0.0
        everyone.fill(0.0)
        for i in range(num_users):
            need += weights[i] * frame.noise[i]
            size += weights[i] * (1 + frame.signs[i, i])
            everyone_outside += weights[i] * outside[i]
            for a in range(n):
                for b in range(n):
                    everyone[a, b] += weights[i] * gradient[i, a, b]
        top, lowest, zero = -math.inf, math.inf, _ROUNDING * size
        for k in range(num_users):
            own = weights[k] * (1 + frame.signs[k, k])
            for a in range(n):
                for b in range(n):
                    B[a, b] = own * gradient[k, a, b] - everyone[a, b]
            if len(directions):
                largest[k] = _along(B, prices, directions[k])
            else:
                largest[k] = _top(B, prices, need / hope)
                if len(frame.basis):
                    largest[k] = max(largest[k], own * outside[k] - everyone_outside)
            if math.isnan(largest[k]) or not need > 0:
                return best
            top = max(top, largest[k])
            if weights[k] > 0:
                lowest = min(lowest, largest[k])
        if top <= zero:
            return math.inf if hope == math.inf or top < need / hope else hope
        best = max(best, need / (top + 1e-2 * zero))
        if lowest > zero:
            break
        # Some users look infeasible among themselves: try without the others.
        for k in range(num_users):
            if largest[k] > zero:
                weights[k] = 0.0
    return best


@kernel
def _along(B: Complexes, prices: Reals, u: Complexes) -> float:
    """``uᴴ B u`` over the cost of u."""
    along = cost = 0.0
    for a in range(len(u)):
        cost += prices[a] * abs2(u[a])
        for b in range(len(u)):
            along += (u[a].conjugate() * B[a, b] * u[b]).real
    return along / cost


@kernel
def _top(B: Complexes, prices: Reals, enough: float) -> float:
    """The largest `_along`, or `enough` if a Cholesky factorisation shows that it is no larger."""
    n = len(B)
    room = np.empty_like(B)
    for a in range(n):
        for b in range(n):
            room[a, b] = -B[a, b]
        room[a, a] += enough * prices[a]
    if cholesky(room):
        return enough
    for a in range(n):
        for b in range(n):
            room[a, b] = B[a, b] * (1 / math.sqrt(prices[a] * prices[b]))
    top = -math.inf
    for value in diagonalise(room, np.empty((n, 0), np.complex128)):
        top = top if value <= top else value
    return top
