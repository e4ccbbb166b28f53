"""Method IV, the decomposition for bounded errors of unknown distribution.

``F = s + σ² tr Q - 2√L (√2 ‖r‖ + Σ_ℓ ‖Q‖_ℓ)``, with ``L = -ln ρ``, for errors scaled to [-1, 1] with
variance σ². The paper scales them to [-√3, √3], which is not safe; see docs/methods.md.
"""

import math
from dataclasses import replace

import numpy as np

from safebeam.arrays import Complexes, Reals
from safebeam.assessment import Assessment
from safebeam.derivatives import Derivatives, subtract_norm, write_mean
from safebeam.methods.base import Method


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """The coefficients of tr Q, of ‖r‖, and of the sets' norms."""
    depth = abs(math.log(outage))
    return unit_variance, 2 * math.sqrt(2 * depth), 2 * math.sqrt(depth)


def published_constants(
    outage: float, num_antennas: int, unit_variance: float
) -> tuple[float, ...]:
    trace, linear, quadratic = constants(outage, num_antennas, unit_variance)
    return trace, linear / math.sqrt(3), quadratic / 3


def margins(beams: Assessment, constants: Reals) -> Reals:
    centre, trace, linear, quadratic = beams.terms
    return centre + constants[:, 0] * trace - constants[:, 1] * linear - constants[:, 2] * quadratic


def expand(
    M: Complexes, constants: Reals, smoothing: float, terms: Complexes, weights: Reals
) -> tuple[float, float]:
    """Over the complex Q, ``Re Q_ab`` is twice in set ``a + b``, and ``Im Q_ab`` in ``a + b + n``."""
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


def cones(user: Cones, constants: Reals) -> None:
    n = user.size
    real_form = np.block([[user.Q.real, -user.Q.imag], [user.Q.imag, user.Q.real]])
    j, k = np.indices((2 * n, 2 * n))
    weighted = constants[2] * np.where(j == k, math.sqrt(0.125), 1.0) * real_form
    loss = user.norm(constants[1] * user.r.real, constants[1] * user.r.imag)
    for group in range(2 * n):
        loss = loss + user.norm(weighted[:, (j + k) % (2 * n) == group])
    user.require_positive(user.s + 2 * constants[0] * user.trace - loss - user.level)


DERIVATIVES = Derivatives(
    expand, num_pairs=1, num_outers=lambda n: 2 * n + 1, entrywise=True, cones=cones
)


def margins(beams: Assessment, constants: Reals) -> Reals:
    centre, trace, linear, quadratic = beams.terms
    return centre + constants[:, 0] * trace - constants[:, 1] * linear - constants[:, 2] * quadratic


def expand(
    M: Complexes, constants: Reals, smoothing: float, terms: Complexes, weights: Reals
) -> tuple[float, float]:
    """Over the complex Q, ``Re Q_ab`` is twice in set ``a + b``, and ``Im Q_ab`` in ``a + b + n``."""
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
METHOD = Method("bounded", "bounded", constants, margins, DERIVATIVES)
PUBLISHED = replace(METHOD, name="bounded-published", constants=published_constants, safe=False)
SOC = replace(METHOD, name="soc", fixed_directions=True)
