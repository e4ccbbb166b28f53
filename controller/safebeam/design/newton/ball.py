"""One user's worst case over a ball (Method I), as a primal-dual pair of matrices.

By the S-lemma the margin is the largest ``f - t d²`` with ``Σ = M + t E - f e eᵀ ⪰ 0``. Here M is
padded by a zero row and column, which carry ``t ≥ 0``; e picks the corner that holds s, and
``E = I - e eᵀ``. The dual X has ``X ⪰ 0``, ``eᵀ X e = 1`` and ``tr(E X) = d²``, and so is always a
supergradient. Steps follow the HKM linearisation ``X' = aim - sym(X dΣ Σ⁻¹)`` of ``X Σ = μ I``.
Since t and f enter linearly and dΣ is solved for them, they need not be stored.
"""

import math

import numpy as np

from safebeam.methods.derivatives import secular_root, spectrum
from safebeam.numerics.arrays import Complexes
from safebeam.numerics.blas import ADJOINT, PLAIN, multiply
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import cholesky, diagonalise, solve_lower

# A user's stack of matrices: X, Σ⁻¹, ``sym(X D Σ⁻¹)`` for ``D = e eᵀ`` and for the combination D
# of E and e eᵀ that leaves the corner alone, and Σ. The first four are a pair and two outers, in
# the sense of `Derivatives`.
DUAL, INVERSE, BY_CORNER, BY_SHIFT, SLACK = range(5)


@kernel
def product(A: Complexes, B: Complexes) -> Complexes:
    """``A @ Bᴴ``."""
    result = np.empty((len(A), len(B)), np.complex128)
    multiply(A, PLAIN, B, ADJOINT, result)
    return result


@kernel
def mix(target: Complexes, keep: float, weight: float, source: Complexes) -> None:
    """``target ← keep * target + weight * sym(source)``."""
    for a in range(len(target)):
        for b in range(a + 1):
            mean = 0.5 * (source[a, b] + source[b, a].conjugate())
            target[a, b] = keep * target[a, b] + weight * mean
            target[b, a] = target[a, b].conjugate()


@kernel
def outside_corner(X: Complexes) -> float:
    """``tr(E X)``."""
    trace: float = X[-1, -1].real
    for a in range(len(X) - 2):
        trace += X[a, a].real
    return trace


@kernel
def _inverse_root(A: Complexes) -> Complexes:
    """G with ``A⁻¹ = G Gᴴ``; NaN if `A` is not positive definite."""
    factor, root = A.copy(), np.zeros_like(A)
    one = 1.0 if cholesky(factor) else math.nan
    for a in range(len(A)):
        root[a, a] = one
        solve_lower(factor, root[a])
        for b in range(a, len(A)):
            root[a, b] = root[a, b].conjugate()
    return root


@kernel
def centre(stack: Complexes, M: Complexes, radius2: float, barrier: float) -> None:
    """Start the zeroed `stack` on the central path."""
    n = len(M) - 2
    form = np.empty((n + 1, n + 1), np.complex128)
    for a in range(n + 1):
        for b in range(n + 1):
            stack[SLACK, a, b] = form[a, b] = M[a, b]
    values, weights, _ = spectrum(form)
    shift, inverses = secular_root(values, weights, barrier, radius2)
    stack[SLACK, n, n], stack[SLACK, n + 1, n + 1] = barrier, shift
    for a in range(n):
        stack[SLACK, a, a] += shift
        stack[SLACK, n, n] += weights[a] * inverses[a]
    root = _inverse_root(stack[SLACK])
    mix(stack[DUAL], 0.0, barrier, product(root, root))


@kernel
def linearise(stack: Complexes) -> float:
    """Fill in the middle of `stack`. Returns c, where the combination is ``D = I - c e eᵀ``."""
    size, root = stack.shape[1], _inverse_root(stack[SLACK])
    mix(stack[INVERSE], 0.0, 1.0, product(root, root))
    outer = np.empty_like(root)
    for a in range(size):
        for b in range(size):
            outer[a, b] = stack[DUAL, a, -2] * stack[INVERSE, -2, b]
    mix(stack[BY_CORNER], 0.0, 1.0, outer)
    mix(stack[BY_SHIFT], 0.0, 1.0, product(stack[DUAL], stack[INVERSE]))
    share: float = stack[BY_SHIFT, -2, -2].real / outer[-2, -2].real
    mix(stack[BY_SHIFT], 1.0, -share, outer)
    return share


@kernel
def residual(stack: Complexes, M: Complexes) -> None:
    """``M ← M - Σ``, less the multiples of E and e eᵀ that t and f absorb."""
    mix(M, 1.0, -1.0, stack[SLACK])
    shift = M[-1, -1].real
    for a in range(len(M)):
        M[a, a] -= shift
    M[-2, -2] = 0.0


@kernel
def respond(
    stack: Complexes, share: float, radius2: float, aim: Complexes, dS: Complexes
) -> Complexes:
    """``X' - X`` when Σ moves by `dS`, which gains the changes of t and f that keep X' feasible."""
    change = aim.copy()
    mix(change, 1.0, -1.0, product(product(stack[DUAL], dS), stack[INVERSE]))
    corner = (change[-2, -2].real - 1) / stack[BY_CORNER, -2, -2].real
    mix(change, 1.0, -corner, stack[BY_CORNER])
    shift = (outside_corner(change) - radius2) / outside_corner(stack[BY_SHIFT])
    mix(change, 1.0, -shift, stack[BY_SHIFT])
    mix(change, 1.0, -1.0, stack[DUAL])
    for a in range(len(dS)):
        dS[a, a] += shift
    dS[-2, -2] += corner - share * shift
    return change


@kernel
def advance(A: Complexes, dA: Complexes, longest: float, share: float) -> float:
    """Move `A` along `dA`, by `longest` or a `share` of the way to the cone's boundary; how far."""
    root, half, scaled = _inverse_root(A), np.empty_like(A), np.empty_like(A)
    multiply(dA, PLAIN, root, PLAIN, half)
    multiply(root, ADJOINT, half, PLAIN, scaled)
    length = longest
    for value in diagonalise(scaled, np.empty((len(A), 0), np.complex128)):
        if value < 0:
            length = min(length, -share / value)
    mix(A, 1.0, length, dA)
    return length
