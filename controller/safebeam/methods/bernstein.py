"""Method II: ``F = s + tr Q - √(2L) √(‖Q‖² + 2‖r‖²) - L λ⁺(Q)``, with ``L = -ln ρ``."""

import math
from typing import TYPE_CHECKING

from safebeam.methods.base import Method

if TYPE_CHECKING:
    from safebeam.conic.margin import ConicMargin, Constants


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """``(√(2L), L)``."""
    level = abs(math.log(outage))
    return math.sqrt(2 * level), level


def constraints(margin: "ConicMargin", constants: "Constants") -> None:
    margin.add_trace()
    margin.subtract_norm(constants[0], margin.Q, math.sqrt(2) * margin.r)
    margin.subtract_negative_eigenvalue(constants[1])


BERNSTEIN = Method("bernstein", constants, constraints, aliases=("II",))
