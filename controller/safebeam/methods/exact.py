"""The outage constraint itself: F is the ρ-quantile of ``(h + Se)ᴴ Z (h + Se)``."""

from safebeam.methods.base import Method


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """``(ρ,)``."""
    return (outage,)


EXACT = Method("exact", constants, constraints=None)
