"""What defines a method.

In the paper's notation, user i's true channel is ``h + S e`` and ``Z = W_i/γ_i - Σ_{k≠i} W_k``.
A method asks for ``F(Z) ≥ σ²``, where its margin F depends on ``s = hᴴZh``, ``r = S Z h`` and
``Q = S Z S``. For bounded errors ``S = εI``, and Q and r are taken in their real form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from safebeam.conic.margin import ConicMargin, Constants


@dataclass(frozen=True)
class Method:
    """One way to turn the outage constraint into something that can be solved.

    Attributes:
        name: The full name.
        constants: One user's coefficients in the margin, from its outage limit, the number of
            antennas, and the variance of each real component of e.
        constraints: Adds the method's terms to a conic margin that starts as s. None if the
            method has no such form.
        aliases: Other names.
        gaussian: Whether it fits Gaussian errors.
        bounded: Whether it fits bounded errors.
        safe: Whether meeting its constraint proves the outage limit.
        fixed_directions: Whether it optimises only the powers.
    """

    name: str
    constants: Callable[[float, int, float], tuple[float, ...]]
    constraints: "Callable[[ConicMargin, Constants], None] | None"
    aliases: tuple[str, ...] = ()
    gaussian: bool = True
    bounded: bool = False
    safe: bool = True
    fixed_directions: bool = False
