"""Method III: ``F = s + tr Q - 2√L (‖r‖ + v‖Q‖)``, with ``L = -ln ρ``.

The paper prints ``‖r‖/√2``, which is not always safe; docs/methods.md has the derivation.
"""

import math
from dataclasses import replace

from safebeam.methods.assessment import Assessment
from safebeam.methods.base import Constants, Method, Terms
from safebeam.methods.derivatives import Derivatives, subtract_norm, write_mean
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """The coefficients of ‖r‖ and ‖Q‖. Here ``v = √L/θ``, where ``θ + ln(1 - θ) = -L``."""
    level = -math.log(outage)
    if level == 0:
        return 0.0, 0.0
    # Newton's method on u = -ln(1 - θ), from above, where it converges monotonically.
    u = level + math.sqrt(2 * level)
    for _ in range(6):
        u += (u + math.expm1(-u) - level) / math.expm1(-u)
    return 2 * math.sqrt(level), -2 * level / math.expm1(-u)


def published_constants(
    outage: float, num_antennas: int, unit_variance: float
) -> tuple[float, ...]:
    linear, quadratic = constants(outage, num_antennas, unit_variance)
    return linear / math.sqrt(2), quadratic


def constraints(margin: Terms, constants: Constants) -> None:
    margin.add_trace()
    margin.subtract_norm(constants[0], margin.r)
    margin.subtract_norm(constants[1], margin.Q)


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
DECOMPOSITION = Method(
    "decomposition", constants, margins, constraints, DERIVATIVES, aliases=("III",)
)
PUBLISHED = Method(
    "decomposition-published", published_constants, margins, constraints, DERIVATIVES, safe=False
)
SOC = replace(DECOMPOSITION, name="soc", aliases=(), fixed_directions=True)
