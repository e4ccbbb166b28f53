"""A lower bound on the power of the semidefinite relaxation, from any multipliers.

A concave, homogeneous margin has ``F_i(Z) ≤ tr(R_i Z)`` for all Z, where R_i is any of its
supergradients. So with ``λ ≥ 0`` and ``B_k = Σ_i λ_i signs[i, k] R_i``, transmit covariances that
meet the targets have ``Σ λ_i noise_i ≤ Σ_k tr(B_k W_k) ≤ max_k λ_max(B_k) · power``.
"""

import math

import numpy as np

from safebeam.arrays import Complexes, Reals
from safebeam.compiled import kernel
from safebeam.linalg import abs2, diagonalise
from safebeam.newton.frames import Frame

# An eigenvalue below this share of the matrices that were summed is zero, up to rounding.
_ROUNDING = 1e-13


@kernel
def least_cost(
    frame: Frame,
    gradient: Complexes,
    multipliers: Reals,
    prices: Reals,
    outside: Reals,
    directions: Complexes,
) -> float:
    """No beams that meet the targets cost less at these antenna `prices`; infinite if none do.

    Outside a reduced frame, R_i is ``outside[i]`` times the identity. If `directions` has rows, the
    bound is for beams along them alone.
    """
    num_users, n, _ = gradient.shape
    weights = multipliers.copy()
    largest = np.empty(num_users)
    everyone, B = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    scale, none = np.empty(n), np.empty((n, 0), np.complex128)
    for a in range(n):
        scale[a] = 1 / math.sqrt(prices[a])
    best = 0.0
    for _ in range(num_users):
        need = size = everyone_outside = 0.0
        for a in range(n):
            for b in range(n):
                everyone[a, b] = 0.0
        for i in range(num_users):
            need += weights[i] * frame.noise[i]
            size += weights[i] * (1 + frame.signs[i, i])
            everyone_outside += weights[i] * outside[i]
            for a in range(n):
                for b in range(n):
                    everyone[a, b] += weights[i] * gradient[i, a, b]
        if not need > 0:
            break
        top, lowest = -math.inf, math.inf
        for k in range(num_users):
            own = weights[k] * (1 + frame.signs[k, k])
            for a in range(n):
                for b in range(n):
                    B[a, b] = (own * gradient[k, a, b] - everyone[a, b]) * (scale[a] * scale[b])
            largest[k] = -math.inf
            if len(directions):
                along = cost = 0.0
                for a in range(n):
                    cost += prices[a] * abs2(directions[k, a])
                    for b in range(n):
                        along += (
                            directions[k, a].conjugate() * B[a, b] * directions[k, b]
                        ).real / (scale[a] * scale[b])
                largest[k] = along / cost
            else:
                for value in diagonalise(B, none):
                    largest[k] = value if not value <= largest[k] else largest[k]
                if len(frame.basis):
                    largest[k] = max(largest[k], own * outside[k] - everyone_outside)
            if math.isnan(largest[k]):
                return best
            top = max(top, largest[k])
            if weights[k] > 0:
                lowest = min(lowest, largest[k])
        if top <= _ROUNDING * size:
            return math.inf
        best = max(best, need / top)
        if lowest > 0:
            break
        # Some users look infeasible among themselves: try without the others.
        for k in range(num_users):
            if largest[k] > _ROUNDING * size:
                weights[k] = 0.0
    return best
