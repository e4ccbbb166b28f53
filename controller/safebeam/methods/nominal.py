"""The non-robust design, which trusts the estimate: ``F = s``."""

from typing import TYPE_CHECKING

from safebeam.methods.base import Method

if TYPE_CHECKING:
    from safebeam.conic.margin import ConicMargin, Constants


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    return ()


def constraints(margin: "ConicMargin", constants: "Constants") -> None:
    """The margin is s itself, so there is nothing to add."""


NOMINAL = Method("nominal", constants, constraints, bounded=True, safe=False)
