"""Method III: ``F = s + tr Q - 2√L (‖r‖ + v‖Q‖)``, with ``L = -ln ρ``.

The paper prints ``‖r‖/√2``, which is not always safe; docs/methods.md has the derivation.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from safebeam.methods.base import Method

if TYPE_CHECKING:
    from safebeam.conic.margin import ConicMargin, Constants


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


def constraints(margin: "ConicMargin", constants: "Constants") -> None:
    margin.add_trace()
    margin.subtract_norm(constants[0], margin.r)
    margin.subtract_norm(constants[1], margin.Q)


DECOMPOSITION = Method("decomposition", constants, constraints, aliases=("III",))
PUBLISHED = Method("decomposition-published", published_constants, constraints, safe=False)
SOC = replace(DECOMPOSITION, name="soc", aliases=(), fixed_directions=True)
