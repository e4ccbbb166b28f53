"""The margins' curvature in the beams, assembled from its structure.

A step x (one row per beam) changes Z_i by ``dZ = Σ_k signs[i, k] (x_k w_kᴴ + w_k x_kᴴ)``. Half of
``Σ_i λ_i q_i(dZ)``, for the curvature q of `Derivatives`, is a quadratic form in x
with a Hermitian part ``xᴴ A x`` and a symmetric part ``Re(xᵀ S x)``. Matrices here are over the
real and imaginary parts of x, interleaved, and only their upper triangles are kept.
"""

import math

import numpy as np

from safebeam.design.newton.expansion import Expansion, Margins
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import ADJOINT, PLAIN, TRANSPOSE, add_gram, multiply
from safebeam.numerics.compiled import kernel


@kernel
def term_images(here: Expansion, beams: Complexes) -> Complexes:
    """``Y w_k`` for every term Y, as (beams, users, slots, n)."""
    num_users, slots, n, _ = here.terms.shape
    images = np.empty((num_users, num_users * slots * n), np.complex128)
    if slots:
        multiply(beams, PLAIN, here.terms.reshape(-1, n), TRANSPOSE, images)
    return images.reshape(num_users, num_users, slots, n)


@kernel
def write_pairs(
    H: Reals,
    signs: Reals,
    margins: Margins,
    here: Expansion,
    beams: Complexes,
    images: Complexes,
    multipliers: Reals,
) -> None:
    """Overwrite `H` by the terms ``tr(P dZ T dZ)``. With ``v_k = signs[i, k] w_k``, each is

    ``Σ_km (v_mᴴ T v_k) x_kᴴ P x_m + (v_mᴴ P v_k) x_kᴴ T x_m + 2 Re (v_kᴴ P x_m)(v_mᴴ T x_k)``,
    and the sums over users and pairs are two matrix products.
    """
    num_users, n = beams.shape
    sides = 2 * margins.num_pairs
    if sides == 0:
        H.fill(0.0)
        return
    num_blocks = num_users * (num_users + 1) // 2
    between = np.empty((num_users * num_users * here.terms.shape[1], num_users), np.complex128)
    multiply(images.reshape(-1, n), PLAIN, beams, ADJOINT, between)
    couplings = np.empty((num_users * sides, num_blocks), np.complex128)
    partners = np.empty((num_users * sides, n * n), np.complex128)
    halves = np.empty((2, num_users * margins.num_pairs, num_users * n), np.complex128)
    for i in range(num_users):
        weight = 0.5 * multipliers[i]
        for side in range(sides):
            row, block = i * sides + side, 0
            for a in range(n):
                for b in range(n):
                    partners[row, a * n + b] = here.terms[i, side ^ 1, a, b]
            for k in range(num_users):
                source = (k * num_users + i) * here.terms.shape[1] + side
                for m in range(k, num_users):
                    couplings[row, block] = (weight * signs[i, k] * signs[i, m]) * between[
                        source, m
                    ]
                    block += 1
                scale = signs[i, k] * (weight if side % 2 else 1.0)
                for a in range(n):
                    halves[side % 2, row // 2, k * n + a] = scale * images[k, i, side, a]
    hermitian = np.empty((num_blocks, n * n), np.complex128)
    crossed = np.empty((num_users * n, num_users * n), np.complex128)
    multiply(couplings, TRANSPOSE, partners, PLAIN, hermitian)
    multiply(halves[0], TRANSPOSE, halves[1], PLAIN, crossed)
    block = 0
    for k in range(num_users):
        for m in range(k, num_users):
            for a in range(n):
                row = 2 * (k * n + a)
                for b in range(n):
                    column = 2 * (m * n + b)
                    A = hermitian[block, a * n + b]
                    S = crossed[k * n + b, m * n + a] + crossed[m * n + a, k * n + b]
                    H[row, column], H[row, column + 1] = A.real + S.real, S.imag - A.imag
                    H[row + 1, column], H[row + 1, column + 1] = S.imag + A.imag, A.real - S.real
            block += 1


@kernel
def add_entrywise(
    H: Reals, signs: Reals, here: Expansion, beams: Complexes, multipliers: Reals
) -> None:
    """Add the terms ``Σ_ab Re ω_ab (Re dZ_ab)² + Im ω_ab (Im dZ_ab)²``."""
    num_users, n = beams.shape
    last = here.terms.shape[1] - 1
    omega = np.empty((n, n), np.complex128)
    for k in range(num_users):
        for m in range(k, num_users):
            omega.fill(0.0)
            for i in range(num_users):
                weight = 0.5 * multipliers[i] * signs[i, k] * signs[i, m]
                for a in range(n):
                    for b in range(n):
                        omega[a, b] += weight * here.terms[i, last, a, b]
            for a in range(n):
                row = 2 * (k * n + a)
                same_A = same_S = 0j
                for b in range(n):
                    even, odd = (
                        omega[a, b].real + omega[a, b].imag,
                        omega[a, b].real - omega[a, b].imag,
                    )
                    same_A += even * beams[k, b] * beams[m, b].conjugate()
                    same_S += odd * beams[k, b] * beams[m, b]
                    A = odd * beams[k, b] * beams[m, a].conjugate()
                    add_entry(H, row, 2 * (m * n + b), A, even * beams[k, b] * beams[m, a])
                add_entry(H, row, 2 * (m * n + a), same_A, same_S)


@kernel
def add_entry(H: Reals, row: int, column: int, A: complex, S: complex) -> None:
    """Add ``conj(x) A y + Re(conj(x y) S)`` for the complex coordinates x and y at these places."""
    H[row, column] += A.real + S.real
    H[row, column + 1] += S.imag - A.imag
    H[row + 1, column] += S.imag + A.imag
    H[row + 1, column + 1] += A.real - S.real


@kernel
def add_outers(
    H: Reals, signs: Reals, margins: Margins, here: Expansion, images: Complexes, multipliers: Reals
) -> None:
    """Add the terms ``weight · tr(Y dZ)²``, whose weights are never positive."""
    num_users, _, _, n = images.shape
    rows = np.empty((num_users * margins.num_outers, num_users * n), np.complex128)
    for i in range(num_users):
        for j in range(margins.num_outers):
            scale = math.sqrt(-2 * multipliers[i] * here.weights[i, j])
            for k in range(num_users):
                for a in range(n):
                    image = images[k, i, 2 * margins.num_pairs + j, a]
                    rows[i * margins.num_outers + j, k * n + a] = (scale * signs[i, k]) * image
    add_gram(H, -1.0, rows.view(np.float64))
