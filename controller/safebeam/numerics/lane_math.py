"""Elementary functions and small linear algebra on `lanes`, with no branch that depends on data."""

import math
from functools import lru_cache

import numpy as np

from safebeam.numerics.arrays import Indices
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lanes import (
    WIDTH,
    Block,
    Lanes,
    abs2,
    cartesian,
    conj,
    exponent,
    fma,
    full,
    maximum,
    minimum,
    power_of_two,
    rint,
    sqrt,
    where,
)

_LN2 = math.log(2)
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(9, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(5, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(5, -1, -1))
_LIFT = 1 + 1e-13  # of a diagonal, which keeps rounding from making a Gram matrix indefinite


def new_arena(vectors: int) -> Indices:
    """Memory for blocks of so many real vectors in all, aligned to the size of one."""
    raw = np.zeros((vectors + 2) * WIDTH, np.intp)
    return raw[-raw.ctypes.data // raw.itemsize % WIDTH :]


def in_lanes(rows: Indices) -> Indices:
    """`rows` in groups of `WIDTH`. The last one is repeated to fill its group."""
    groups = np.empty((-(-len(rows) // WIDTH), WIDTH), np.intp)
    groups[-1:] = rows[-1:]
    groups.reshape(-1)[: len(rows)] = rows
    return groups


@lru_cache(maxsize=64)
def all_in_lanes(count: int) -> Indices:
    """`in_lanes` for the first `count` rows. Callers share the array."""
    return in_lanes(np.arange(count))


@lean_kernel
def exp(x: Lanes) -> Lanes:
    """To 1e-11 of itself, between 1e-300 and 1e300."""
    x = minimum(690.0, maximum(-690.0, x))
    doublings = rint(x * (1 / _LN2))
    rest, total = x - doublings * _LN2, full(0.0)
    for coefficient in _EXPONENTIAL:
        total = total * rest + coefficient
    return total * power_of_two(doublings)


@lean_kernel
def turn(angle: Lanes) -> Lanes:
    """``exp(j angle)``, to 1e-9."""
    quarter = 0.25 * (angle - rint(angle * (0.5 / math.pi)) * (2 * math.pi))
    square, cosine, sine = quarter * quarter, full(0.0), full(0.0)
    for k in range(len(_SINE)):
        cosine, sine = cosine * square + _COSINE[k], sine * square + _SINE[k]
    root = cartesian(cosine, sine * quarter)
    root *= root
    return root * root


@lean_kernel
def log(x: Lanes) -> Lanes:
    """Of a positive number, to 1e-5."""
    doublings = exponent(x * math.sqrt(2))
    rest = x * power_of_two(-doublings)
    t = (rest - 1) / (rest + 1)
    return doublings * _LN2 + t * (2 + t * t * (2 / 3 + t * t * 0.4))


@lean_kernel
def products(A: Block, B: Block, length: int, lower: bool, out: Block) -> None:
    """``out = A Bᴴ`` over the first `length` columns; if `lower`, only its lower triangle."""
    for i in range(len(A)):
        count = i + 1 if lower else len(B)
        for j in range(0, count, 2):  # two sums at a time share their loads of A
            k = min(j + 1, count - 1)
            first = second = full(0j)
            for a in range(length):
                first = fma(first, A[i, a], conj(B[j, a]))
                second = fma(second, A[i, a], conj(B[k, a]))
            out[i, j], out[i, k] = first, second


@lean_kernel
def mirror(A: Block) -> None:
    """Complete a Hermitian matrix from its lower triangle."""
    for i in range(len(A)):
        for j in range(i):
            A[j, i] = conj(A[i, j])


@lean_kernel
def invert(A: Block) -> None:
    """In place, by Gauss-Jordan elimination. It does not pivot, so the diagonal must dominate."""
    size = len(A)
    for p in range(size):
        inverse = 1.0 / A[p, p]
        A[p, p] = 1.0
        for j in range(size):
            A[p, j] *= inverse
        for i in range(size):
            if i != p:
                factor = -A[i, p]
                A[i, p] = 0.0
                for j in range(size):
                    A[i, j] = fma(A[i, j], factor, A[p, j])


@lean_kernel
def cholesky(A: Block) -> None:
    """Replace the lower triangle of positive semidefinite `A` by L, where ``A = L Lᴴ``."""
    for j in range(len(A)):
        pivot = A[j, j].real * _LIFT
        for k in range(j):
            pivot -= abs2(A[j, k])
        root = sqrt(maximum(0.0, pivot))
        A[j, j] = root
        inverse = where(root > 0, -1.0 / root, 0.0)
        for i in range(j + 1, len(A)):
            total = -A[i, j]
            for k in range(j):
                total = fma(total, A[i, k], conj(A[j, k]))
            A[i, j] = total * inverse


@lean_kernel
def solve_lower(L: Block, rows: Block) -> None:
    """``x ← L⁻¹ x`` for each x in `rows`."""
    for i in range(len(L)):
        inverse = -1.0 / L[i, i].real
        for row in range(len(rows)):
            total = -rows[row, i]
            for k in range(i):
                total = fma(total, L[i, k], rows[row, k])
            rows[row, i] = total * inverse


@lean_kernel
def solve_upper(L: Block, rows: Block) -> None:
    """``x ← L⁻ᴴ x`` for each x in `rows`."""
    for i in range(len(L) - 1, -1, -1):
        inverse = 1.0 / L[i, i].real
        for row in range(len(rows)):
            rows[row, i] *= inverse
            solved = -rows[row, i]
            for k in range(i):
                rows[row, k] = fma(rows[row, k], solved, conj(L[i, k]))
