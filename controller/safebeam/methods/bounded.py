"""Method IV: ``F = s + σ_e² tr Q - 2√L (√2 ‖r‖ + Σ_ℓ ‖v ∘ Q‖ over A_ℓ)``, with ``L = -ln ρ``.

Q is real, of size 2n. Entry (j, k) is in the set A_ℓ if ``j + k ≡ ℓ (mod 2n)``, and v is 1/√8 on
the diagonal and 1 off it. The paper scales errors to [-√3, √3] but uses Hoeffding's constants
for [-1, 1], which is not always safe; docs/methods.md has the derivation.
"""

import math
from dataclasses import replace

import numpy as np

from safebeam.methods.assessment import Assessment
from safebeam.methods.base import Constants, Method, Terms
from safebeam.methods.derivatives import Derivatives, subtract_norm, write_mean
from safebeam.numerics.arrays import Complexes, Reals


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """The coefficients of tr Q, of ‖r‖, and of the sum of the norms."""
    deviations = 2 * math.sqrt(abs(math.log(outage)))
    return unit_variance, math.sqrt(2) * deviations, deviations


def published_constants(
    outage: float, num_antennas: int, unit_variance: float
) -> tuple[float, ...]:
    trace, linear, quadratic = constants(outage, num_antennas, unit_variance)
    return trace, linear / math.sqrt(3), quadratic / 3


def constraints(margin: Terms, constants: Constants) -> None:
    margin.add_trace(2 * constants[0])  # the real form has twice the trace
    margin.subtract_norm(constants[1], margin.r)
    size = len(margin.real_Q)
    j, k = np.triu_indices(size)
    # An entry above the diagonal stands for its mirror image too.
    entries = np.where(j == k, 1 / math.sqrt(8), math.sqrt(2))[:, None] * margin.real_Q[j, k]
    for colour in range(size):
        margin.subtract_norm(constants[2], entries[(j + k) % size == colour])


def margins(beams: Assessment, constants: Reals) -> Reals:
    centre, trace, linear, quadratic = beams.terms
    return centre + constants[:, 0] * trace - constants[:, 1] * linear - constants[:, 2] * quadratic


def expand(
    M: Complexes, constants: Reals, smoothing: float, terms: Complexes, weights: Reals
) -> tuple[float, float]:
    """``Re Q_ab`` of the complex Q is twice in set ``a + b``, and ``Im Q_ab`` in ``a + b + n``."""
    n = len(M) - 1
    mean = write_mean(M, 2 * constants[0], terms[0])
    loss, rounded = subtract_norm(M, 0.0, constants[1], smoothing, terms, terms[3])
    weights[0] = -1 / rounded
    squares, twice = np.zeros(2 * n), 2 * constants[2] ** 2
    for a in range(n):
        for b in range(n):
            squares[a + b] += twice * (0.125 if a == b else 1.0) * M[a, b].real ** 2
            squares[(a + b + n) % (2 * n)] += twice * M[a, b].imag ** 2
    for group in range(2 * n):
        loss += math.sqrt(squares[group])
        rounded += math.sqrt(squares[group] + smoothing**2)
        weights[1 + group] = -1 / math.sqrt(squares[group] + smoothing**2)
    for a in range(n):
        for b in range(n):
            real_set, imaginary_set = a + b, (a + b + n) % (2 * n)
            on_real = -twice * (0.125 if a == b else 1.0) * weights[1 + real_set]
            on_imaginary = -twice * (0.0 if a == b else 1.0) * weights[1 + imaginary_set]
            terms[0, a, b] -= complex(on_real * M[a, b].real, on_imaginary * M[a, b].imag)
            terms[4 + real_set, a, b] = on_real * M[a, b].real
            terms[4 + imaginary_set, a, b] = complex(0.0, on_imaginary * M[a, b].imag)
            terms[4 + 2 * n, a, b] = complex(on_real, on_imaginary)
    return mean - loss, mean - rounded


DERIVATIVES = Derivatives(expand, num_pairs=1, num_outers=lambda n: 2 * n + 1, entrywise=True)
BOUNDED = Method(
    "bounded",
    constants,
    margins,
    constraints,
    DERIVATIVES,
    aliases=("IV",),
    gaussian=False,
    bounded=True,
)
PUBLISHED = replace(
    BOUNDED, name="bounded-published", aliases=(), constants=published_constants, safe=False
)
SOC = replace(BOUNDED, name="soc", aliases=(), fixed_directions=True)
