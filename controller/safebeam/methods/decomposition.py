"""Method III, decomposition into independent parts.

``F = s + tr Q - 2√L (‖r‖ + v ‖Q‖)``, with ``L = -ln ρ``. The paper prints ``‖r‖ / √2``, which is
not safe; docs/methods.md has the derivation.
"""

import math
from dataclasses import replace

from safebeam.arrays import Complexes, Reals
from safebeam.assessment import Assessment
from safebeam.compiled import kernel
from safebeam.derivatives import Derivatives, subtract_norm, write_mean
from safebeam.methods.base import Method


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """The coefficients of ‖r‖ and ‖Q‖. ``v = √L / θ``, where ``θ + ln(1 - θ) = -L``."""
    depth = abs(math.log(outage))
    if depth < 1e-9:  # θ tends to √(2L)
        return 2 * math.sqrt(depth), math.sqrt(2 * depth) * (1 + 1e-4)
    return 2 * math.sqrt(depth), 2 * depth / (1 + float(lambertw(-outage / math.e).real))


def published_constants(
    outage: float, num_antennas: int, unit_variance: float
) -> tuple[float, ...]:
    linear, quadratic = constants(outage, num_antennas, unit_variance)
    return linear / math.sqrt(2), quadratic


def margins(beams: Assessment, constants: Reals) -> Reals:
    return _margins(*beams.spectra, constants)


@kernel
def _margins(centre: Reals, values: Reals, weights: Reals, constants: Reals) -> Reals:
    result = centre.copy()
    for i in range(len(centre)):
        linear = quadratic = 0.0
        for j in range(values.shape[1]):
            result[i] += values[i, j]
            linear += weights[i, j]
            quadratic += values[i, j] ** 2
        result[i] -= constants[i, 0] * math.sqrt(linear) + constants[i, 1] * math.sqrt(quadratic)
    return result


def expand(
    M: Complexes, constants: Reals, smoothing: float, terms: Complexes, weights: Reals
) -> tuple[float, float]:
    mean = write_mean(M, 1.0, terms[0])
    linear, rounded_linear = subtract_norm(M, 0.0, constants[0], smoothing, terms, terms[3])
    quadratic, rounded_quadratic = subtract_norm(M, constants[1], 0.0, smoothing, terms, terms[4])
    weights[0], weights[1] = -1 / rounded_linear, -1 / rounded_quadratic
    return mean - linear - quadratic, mean - rounded_linear - rounded_quadratic


def cones(user: Cones, constants: Reals) -> None:
    linear = user.norm(constants[0] * user.r.real, constants[0] * user.r.imag)
    quadratic = user.norm(constants[1] * flatten(user.Q))
    user.require_positive(user.s + user.trace - linear - quadratic - user.level)


DERIVATIVES = Derivatives(expand, num_pairs=1, num_outers=lambda n: 2, trace=1.0, cones=cones)


def margins(beams: Assessment, constants: Reals) -> Reals:
    return _margins(*beams.spectra, constants)


@kernel
def _margins(centre: Reals, values: Reals, weights: Reals, constants: Reals) -> Reals:
    result = centre.copy()
    for i in range(len(centre)):
        linear = quadratic = 0.0
        for j in range(values.shape[1]):
            result[i] += values[i, j]
            linear += weights[i, j]
            quadratic += values[i, j] ** 2
        result[i] -= constants[i, 0] * math.sqrt(linear) + constants[i, 1] * math.sqrt(quadratic)
    return result


def expand(
    M: Complexes, constants: Reals, smoothing: float, terms: Complexes, weights: Reals
) -> tuple[float, float]:
    mean = write_mean(M, 1.0, terms[0])
    linear, rounded_linear = subtract_norm(M, 0.0, constants[0], smoothing, terms, terms[3])
    quadratic, rounded_quadratic = subtract_norm(M, constants[1], 0.0, smoothing, terms, terms[4])
    weights[0], weights[1] = -1 / rounded_linear, -1 / rounded_quadratic
    return mean - linear - quadratic, mean - rounded_linear - rounded_quadratic


DERIVATIVES = Derivatives(expand, num_pairs=1, num_outers=lambda n: 2, trace=1.0)
METHOD = Method("decomposition", "gaussian", constants, margins, DERIVATIVES)
PUBLISHED = replace(
    METHOD, name="decomposition-published", constants=published_constants, safe=False
)
SOC = replace(METHOD, name="soc", fixed_directions=True)
