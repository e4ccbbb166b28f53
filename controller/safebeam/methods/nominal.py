"""The non-robust design, which trusts the estimate: ``F = s``."""

from safebeam.methods.assessment import Assessment
from safebeam.methods.base import Constants, Method, Terms
from safebeam.methods.derivatives import Derivatives, write_mean
from safebeam.numerics.arrays import Complexes, Reals


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    return ()


def constraints(margin: Terms, constants: Constants) -> None:
    """The margin is s itself, so there is nothing to add."""


def margins(beams: Assessment, constants: Reals) -> Reals:
    return beams.terms.centre if beams.problem.bounded else beams.spectra.centre


def expand(
    M: Complexes, constants: Reals, smoothing: float, terms: Complexes, weights: Reals
) -> tuple[float, float]:
    margin = write_mean(M, 0.0, terms[0])
    return margin, margin


DERIVATIVES = Derivatives(expand)
NOMINAL = Method("nominal", constants, margins, constraints, DERIVATIVES, bounded=True, safe=False)
