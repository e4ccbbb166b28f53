"""Method IV: ``F = s + σ_e² tr Q - 2√L (√2 ‖r‖ + Σ_ℓ ‖v ∘ Q‖ over A_ℓ)``, with ``L = -ln ρ``.

Q is real, of size 2n. Entry (j, k) is in the set A_ℓ if ``j + k ≡ ℓ (mod 2n)``, and v is 1/√8 on
the diagonal and 1 off it. The paper scales errors to [-√3, √3] but uses Hoeffding's constants
for [-1, 1], which is not always safe; docs/methods.md has the derivation.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from safebeam.methods.base import Method

if TYPE_CHECKING:
    from safebeam.conic.margin import ConicMargin, Constants


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """The coefficients of tr Q, of ‖r‖, and of the sum of the norms."""
    deviations = 2 * math.sqrt(abs(math.log(outage)))
    return unit_variance, math.sqrt(2) * deviations, deviations


def published_constants(
    outage: float, num_antennas: int, unit_variance: float
) -> tuple[float, ...]:
    trace, linear, quadratic = constants(outage, num_antennas, unit_variance)
    return trace, linear / math.sqrt(3), quadratic / 3


def constraints(margin: "ConicMargin", constants: "Constants") -> None:
    margin.add_trace(2 * constants[0])  # the real form has twice the trace
    margin.subtract_norm(constants[1], margin.r)
    size = len(margin.real_Q)
    j, k = np.triu_indices(size)
    # An entry above the diagonal stands for its mirror image too.
    entries = np.where(j == k, 1 / math.sqrt(8), math.sqrt(2))[:, None] * margin.real_Q[j, k]
    for colour in range(size):
        margin.subtract_norm(constants[2], entries[(j + k) % size == colour])


BOUNDED = Method("bounded", constants, constraints, aliases=("IV",), gaussian=False, bounded=True)
PUBLISHED = replace(
    BOUNDED, name="bounded-published", aliases=(), constants=published_constants, safe=False
)
SOC = replace(BOUNDED, name="soc", aliases=(), fixed_directions=True)
