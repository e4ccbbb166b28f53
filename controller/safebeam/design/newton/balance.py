"""The K powers that give every user the same margin, with directions and gradients held fixed.

With ``gains[i, k] = signs[i, k] u_kᴴ R_i u_k``, user i's margin is ``(gains @ powers)[i]``. The
powers cost one in all, and the common level t solves ``gains @ powers = t * needs @ powers``:

- Where the directions can serve everyone, ``needs = outer(noise, costs)``, and scaling the powers
  by 1/t meets the targets.
- Where they cannot, `needs` is the diagonal of signal gains, and t is the Perron eigenvalue: the
  SINR targets, divided by ``1 - t``, are just reachable. That keeps every power and multiplier
  positive while the iterations look for better directions or a proof.
"""

import math
from typing import NamedTuple

import numpy as np

from safebeam.design.newton.expansion import pulls
from safebeam.design.newton.frames import Frame
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, inner

# Added to each user's signal gain where targets are lowered, since a gain can be zero or negative.
SIGNAL_FLOOR = 1e-3


class Balance(NamedTuple):
    level: float  # t
    multipliers: Reals  # λ, with Σ λ_i demand_i = 1
    demand: Reals  # needs @ powers
    signs: Reals  # the frame's, with the targets lowered to what can be reached
    beams: Complexes  # (users, n), at the balancing powers
    excess: Reals  # each margin above ``t * demand``, at the powers that were given


@kernel
def balance(
    frame: Frame, gradient: Complexes, gaps: Reals, beams: Complexes, prices: Reals
) -> Balance:
    """Balance the margins ``tr(gradient_i Z_i) - gaps_i``; antenna a's power costs prices[a]."""
    num_users, n = beams.shape
    pull = pulls(frame.signs, gradient, beams)
    gains, costs = np.empty((num_users, num_users)), np.zeros(num_users)
    own, helped = np.empty(num_users), np.empty(num_users, np.bool_)
    for k in range(num_users):
        for a in range(n):
            costs[k] += prices[a] * abs2(beams[k, a])
        for i in range(num_users):
            gains[i, k] = inner(beams[k], pull[i, k]).real / costs[k]
        helped[k] = gains[k, k] > 0
        own[k] = max(gains[k, k], 0.0) + frame.signs[k, k] * SIGNAL_FLOOR
        gains[k, k] -= gaps[k] / costs[k]
    powers, multipliers = frame.noise.copy(), np.ones(num_users)
    demand, signs = frame.noise.copy(), frame.signs.copy()
    if _solve_both(gains, 0.0, own, powers, multipliers):
        level = 1 / _to_unit_sum(powers)
    else:
        level = _perron(gains, own, powers, multipliers)
        for i in range(num_users):
            demand[i] = own[i] * powers[i]
            signs[i, i] *= 1 - level * helped[i]
    total, excess = 0.0, np.zeros(num_users)
    for i in range(num_users):
        total += multipliers[i] * demand[i]
        for k in range(num_users):
            need = frame.noise[i] if level > 0 else own[i] * (i == k)
            excess[i] += (gains[i, k] - level * need) * costs[k]
    balanced = np.empty((num_users, n), np.complex128)
    for k in range(num_users):
        multipliers[k] /= total
        scale = math.sqrt(powers[k] / costs[k])
        for a in range(n):
            balanced[k, a] = scale * beams[k, a]
    return Balance(level, multipliers, demand, signs, balanced, excess)


@kernel
def _perron(gains: Reals, own: Reals, right: Reals, left: Reals) -> float:
    """The least t with ``gains @ p = t * diag(signs) * p``, and both positive eigenvectors.

    This is Noda's inverse iteration, whose shift rises to t from below.
    """
    num_users = len(gains)
    for i in range(num_users):
        right[i] = left[i] = 1 / num_users
        for k in range(num_users):
            if k != i:
                gains[i, k] = min(gains[i, k], -1e-12)
    low = 0.0
    for sweep in range(40):
        low, high = math.inf, -math.inf
        for i in range(num_users):
            ratio = 0.0
            for k in range(num_users):
                ratio += gains[i, k] * right[k]
            ratio /= own[i] * right[i]
            low, high = min(low, ratio), max(high, ratio)
        for i in range(num_users):
            right[i] *= own[i]
            left[i] *= own[i]
        _solve_both(gains, low - 1e-12 * (1 + abs(low)), own, right, left)
        _to_unit_sum(right)
        _to_unit_sum(left)
        if sweep > 0 and high - low < 1e-6 * abs(low) + 1e-11:
            break
    return min(low, 0.0)


@kernel
def _solve_both(gains: Reals, shift: float, own: Reals, right: Reals, left: Reals) -> bool:
    """``right ← A⁻¹ right`` and ``left ← A⁻ᵀ left`` for ``A = gains - shift * diag(signs)``.

    True if A behaves as an M-matrix, which needs no pivoting and keeps `right` positive.
    """
    A, count = gains.copy(), len(gains)
    for j in range(count):
        A[j, j] -= shift * own[j]
    for j in range(count):
        if not A[j, j] > 0:
            return False
        left[j] /= A[j, j]
        for i in range(j + 1, count):
            A[i, j] /= A[j, j]
            right[i] -= A[i, j] * right[j]
            left[i] -= A[j, i] * left[j]
            for k in range(j + 1, count):
                A[i, k] -= A[i, j] * A[j, k]
    positive = True
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, count):
            right[j] -= A[j, k] * right[k]
            left[j] -= A[k, j] * left[k]
        right[j] /= A[j, j]
        positive &= right[j] > 0
    for j in range(count):
        left[j] = max(left[j], 0.0)
    return positive


@kernel
def _to_unit_sum(values: Reals) -> float:
    total = 0.0
    for value in values:
        total += value
    for j in range(len(values)):
        values[j] /= total
    return total
