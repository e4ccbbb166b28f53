"""Method I: F is the least ``(h + Se)ᴴ Z (h + Se)`` over the ball ``‖e‖ ≤ d``."""

from typing import TYPE_CHECKING

from safebeam.methods.base import Method

if TYPE_CHECKING:
    from safebeam.conic.margin import ConicMargin, Constants


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """``(d²,)``, where ``‖e‖²``, a gamma variable, exceeds d² with probability `outage`."""
    from scipy.special import gammainccinv  # slow to import, and only this method needs it

    return (float(gammainccinv(num_antennas, outage)),)


def constraints(margin: "ConicMargin", constants: "Constants") -> None:
    margin.minimise_over_ball(constants[0])


SPHERE = Method("sphere", constants, constraints, aliases=("I",))
