"""Method II: ``F = s + tr Q - √(2L) √(‖Q‖² + 2‖r‖²) - L λ⁺(Q)``, with ``L = -ln ρ``."""

import math

from safebeam.methods.assessment import Assessment
from safebeam.methods.base import Constants, Method, Terms
from safebeam.methods.derivatives import (
    Derivatives,
    log_barrier,
    secular_root,
    spectrum,
    subtract_norm,
    write_mean,
    write_resolvent,
)
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import PLAIN, multiply
from safebeam.numerics.compiled import kernel
from safebeam.numerics.quadratic_form import moments


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """``(√(2L), L)``."""
    level = abs(math.log(outage))
    return math.sqrt(2 * level), level


def constraints(margin: Terms, constants: Constants) -> None:
    margin.add_trace()
    margin.subtract_norm(constants[0], margin.Q, math.sqrt(2) * margin.r)
    margin.subtract_negative_eigenvalue(constants[1])


def margins(beams: Assessment, constants: Reals) -> Reals:
    return _margins(*beams.spectra, constants)


@kernel
def _margins(centre: Reals, values: Reals, weights: Reals, constants: Reals) -> Reals:
    result = centre.copy()
    for i in range(len(centre)):
        mean, deviation, deepest = moments(values[i], weights[i])
        result[i] += mean - constants[i, 0] * deviation - constants[i, 1] * deepest
    return result


def expand(
    M: Complexes, constants: Reals, smoothing: float, terms: Complexes, weights: Reals
) -> tuple[float, float]:
    """``-L λ⁺`` is rounded to the largest ``log_barrier(t) - L t``."""
    n, on_Q, depth = len(M) - 1, constants[0], constants[1]
    mean = write_mean(M, 1.0, terms[0])
    deviation, rounded = subtract_norm(M, on_Q, math.sqrt(2) * on_Q, smoothing, terms, terms[5])
    weights[0] = -1 / rounded
    if depth == 0:
        return mean - deviation, mean - rounded
    values, squares, rows = spectrum(M)
    for j in range(n):
        squares[j], rows[j, n] = 0.0, 0j
    shift, inverses = secular_root(values, squares, smoothing, depth)
    write_resolvent(rows, inverses, smoothing, terms[3], terms[4])
    terms[4, n, n] = 0.0
    multiply(terms[3], PLAIN, terms[4], PLAIN, terms[6])
    stiffness = smoothing / shift**2
    for a in range(n):
        stiffness += terms[6, a, a].real
        for b in range(n):
            terms[0, a, b] += terms[4, a, b]
    weights[1] = -1 / stiffness
    lowest = log_barrier(shift, inverses, smoothing) - depth * shift
    return mean - deviation - depth * moments(values, squares)[2], mean - rounded + lowest


DERIVATIVES = Derivatives(expand, num_pairs=2, num_outers=lambda n: 2, trace=1.0)
BERNSTEIN = Method("bernstein", constants, margins, constraints, DERIVATIVES, aliases=("II",))
