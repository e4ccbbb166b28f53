"""What a method gives the Newton engine, and the compiled pieces that methods build it from.

A user's form is the Hermitian matrix ``M = [[Q, r], [rᴴ, s]]``, of size n + 1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import types

from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import ADJOINT, PLAIN, multiply
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, diagonalise

EXPAND = types.UniTuple(types.float64, 2)(
    types.complex128[:, ::1],
    types.float64[::1],
    types.float64,
    types.complex128[:, :, ::1],
    types.float64[::1],
)


class Derivatives(NamedTuple):
    """A margin F to second order: ``F(M + dM) ≈ F(M) + tr(X dM) - q(dM) / 2``.

    ``expand(M, constants, smoothing, terms, weights)`` is plain Python that Numba can compile.
    It rounds F's kinks over a width of `smoothing`, so that doubling both M and the width doubles
    the rounded F. It returns F and the rounded F, whose derivatives go into the zeroed `terms`:

    1. X, which for a concave F must be a supergradient of F at zero;
    2. `num_pairs` pairs P, T, each adding ``tr(P dM T dM)`` to q;
    3. `num_outers` matrices Y, each adding ``weight * tr(Y dM)²``, for a weight ≤ 0 in `weights`;
    4. if `entrywise`, a matrix ω that adds ``Σ_ab Re ω_ab (Re dQ_ab)² + Im ω_ab (Im dQ_ab)²``.
    """

    expand: Callable[[Complexes, Reals, float, Complexes, Reals], tuple[float, float]]
    num_pairs: int = 0
    num_outers: Callable[[int], int] = lambda n: 0
    entrywise: bool = False  # such a margin depends on the basis, so it stays in the antennas' own
    trace: float = 0.0  # X is this times the identity in directions that no beam uses
    ball: bool = False  # F is the worst case over ``‖e‖² ≤ constants[0]``: see `newton.primal_dual`


@kernel
def write_mean(M: Complexes, trace: float, gradient: Complexes) -> float:
    """``s + trace * tr Q``."""
    n = len(M) - 1
    mean: float = M[n, n].real
    gradient[n, n] = 1.0
    for a in range(n):
        gradient[a, a] = trace
        mean += trace * M[a, a].real
    return mean


@kernel
def subtract_norm(
    M: Complexes, on_Q: float, on_r: float, smoothing: float, terms: Complexes, outer: Complexes
) -> tuple[float, float]:
    """Subtract ``‖(on_Q Q, on_r r)‖``, using the first pair and `outer`; it and its rounded value.

    The weight of `outer` is -1 over the rounded value.
    """
    n, square = len(M) - 1, 0.0
    for a in range(n):
        square += on_r**2 * abs2(M[a, n])
        for b in range(n):
            square += on_Q**2 * abs2(M[a, b])
    rounded = math.sqrt(square + smoothing**2)
    slope_Q, slope_r = on_Q**2 / rounded, on_r**2 / rounded
    for a in range(n):
        for b in range(n):
            outer[a, b] = slope_Q * M[a, b]
            terms[0, a, b] -= outer[a, b]
        outer[a, n], outer[n, a] = 0.5 * slope_r * M[a, n], 0.5 * slope_r * M[n, a]
        terms[0, a, n] -= outer[a, n]
        terms[0, n, a] -= outer[n, a]
        terms[1, a, a] = 1.0
        terms[2, a, a] += slope_Q
    terms[2, n, n] += slope_r
    return math.sqrt(square), rounded


@kernel
def spectrum(M: Complexes) -> tuple[Reals, Reals, Complexes]:
    """With ``Q = U Λ Uᴴ`` and ``b = Uᴴ r``: Λ, ``|b|²``, and the matrix ``[Uᴴ, b]``."""
    n = len(M) - 1
    Q, rows = np.empty((n, n), np.complex128), np.zeros((n, n + 1), np.complex128)
    for a in range(n):
        rows[a, a], rows[a, n] = 1.0, M[a, n]
        for b in range(n):
            Q[a, b] = M[a, b]
    values, weights = diagonalise(Q, rows), np.empty(n)
    for j in range(n):
        weights[j] = abs2(rows[j, n])
    return values, weights, rows


@kernel
def secular_root(
    values: Reals, weights: Reals, barrier: float, total: float
) -> tuple[float, Reals]:
    """The ``t > λ⁺`` at which ``Σ_j weights_j ν_j² + barrier (1/t + Σ_j ν_j) = total``, and the
    ``ν_j = 1 / (values_j + t)``.

    The sum's inverse square root is concave in t, so Newton's steps rise to the root. They measure
    t from λ⁺, which keeps the largest ν_j accurate.
    """
    deepest, inverses = 0.0, np.empty(len(values))
    for value in values:
        deepest = max(deepest, -value)
    above = barrier / total
    for j in range(len(values)):
        above = max(above, math.sqrt(weights[j] / total) - (values[j] + deepest))
    for _ in range(100):
        left = barrier / (deepest + above)
        slope = left / (deepest + above)
        for j in range(len(values)):
            inverses[j] = 1 / (above + (values[j] + deepest if values[j] > -deepest else 0.0))
            left += (weights[j] * inverses[j] + barrier) * inverses[j]
            slope += (2 * weights[j] * inverses[j] + barrier) * inverses[j] ** 2
        if left < total * (1 + 1e-12):
            break
        above += 2 * left * (math.sqrt(left / total) - 1) / slope
    return deepest + above, inverses


@kernel
def log_barrier(shift: float, inverses: Reals, width: float) -> float:
    """``width log det(diag(Q + t I, t) / width)``, from the result of `secular_root`."""
    total = math.log(shift / width)
    for inverse in inverses:
        total -= math.log(inverse * width)
    return width * total


@kernel
def write_resolvent(
    rows: Complexes, inverses: Reals, barrier: float, N: Complexes, T: Complexes
) -> None:
    """The pair ``N = (Q + t I)⁻¹`` and ``T = 2 g gᴴ + barrier N``, where ``g = (-N r, 1)``.

    It is the curvature of ``barrier log det(Q + t I) - rᴴ N r`` at a fixed t.
    """
    n = len(inverses)
    scaled, g = np.empty((n, n + 1), np.complex128), np.ones(n + 1, np.complex128)
    for j in range(n):
        for a in range(n + 1):
            scaled[j, a] = inverses[j] * rows[j, a]
    multiply(rows, ADJOINT, scaled, PLAIN, N)
    for a in range(n):
        g[a] = -N[a, n]
        N[a, n] = N[n, a] = 0.0
    N[n, n] = 0.0
    for a in range(n + 1):
        for b in range(n + 1):
            T[a, b] = 2 * g[a] * g[b].conjugate() + barrier * N[a, b]


@kernel
def relax_along(
    N: Complexes, T: Complexes, E: Complexes, stiffness: float, outer: Complexes
) -> float:
    """Turn the pair's q into ``min_τ q(dM + τ E) + stiffness τ²``; returns `outer`'s weight."""
    half, whole = np.empty_like(N), np.empty_like(N)
    multiply(N, PLAIN, E, PLAIN, half)
    multiply(half, PLAIN, T, PLAIN, whole)
    for a in range(len(N)):
        for b in range(len(N)):
            outer[a, b] = 0.5 * (whole[a, b] + whole[b, a].conjugate())
            stiffness += (outer[a, b] * E[b, a]).real
    return -1 / stiffness if stiffness > 0 else 0.0
