"""The outage constraint itself: the margin is the ρ-quantile of ``gᴴ Z g``.

It is not concave, so beams are locally optimal at best, and there is no conic form.
"""

import numpy as np

from safebeam.methods.assessment import Assessment
from safebeam.methods.base import Method
from safebeam.methods.derivatives import (
    Derivatives,
    relax_along,
    spectrum,
    write_mean,
    write_resolvent,
)
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import ADJOINT, PLAIN, TRANSPOSE, multiply
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2
from safebeam.numerics.quadratic_form import quantile, tilted


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """The quantile's level: inside the target by far more than the quadrature's error."""
    return (min(outage * (1 - 1e-5), 0.999),)


def margins(beams: Assessment, constants: Reals) -> Reals:
    return _margins(*beams.spectra, constants)


@kernel
def _margins(centre: Reals, values: Reals, weights: Reals, constants: Reals) -> Reals:
    result = centre.copy()
    for i in range(len(centre)):
        result[i] += quantile(values[i], weights[i], constants[i, 0])[0]
    return result


def expand(
    M: Complexes, constants: Reals, smoothing: float, terms: Complexes, weights: Reals
) -> tuple[float, float]:
    """The gradient is exact. The curvature is that of the Chernoff bound that touches the quantile,
    which is close to the true one, and concave."""
    values, squares, rows = spectrum(M)
    offset, nodes, masses = quantile(values, squares, constants[0])
    margin = write_mean(M, 0.0, terms[0]) + offset
    if len(nodes) == 0:
        return margin, margin
    _write_conditional_moment(values, rows, nodes, masses, terms[0])
    low, high = 0.05 * nodes[0].real, nodes[0].real
    for _ in range(8):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if tilted(values, squares, middle)[0] > offset else (low, middle)
    inverses = np.empty(len(values))
    for j in range(len(values)):
        inverses[j] = 1 / (values[j] + 1 / high)
    write_resolvent(rows, inverses, 1 / high, terms[1], terms[2])
    weights[0] = relax_along(terms[1], terms[2], M, 0.0, terms[3])
    return margin, margin


@kernel
def _write_conditional_moment(
    values: Reals, rows: Complexes, nodes: Complexes, masses: Complexes, X: Complexes
) -> None:
    """``X = E[(e, 1)(e, 1)ᴴ]``, given that the form equals its quantile.

    Tilted by ``exp(-z q)``, e has covariance ``(I + z Λ)⁻¹`` and mean ``-z (I + z Λ)⁻¹ b`` in the
    eigenvectors. The contour averages these over z.
    """
    n = len(values)
    means, weighted = (
        np.ones((len(nodes), n + 1), np.complex128),
        np.empty((len(nodes), n + 1), np.complex128),
    )
    variances = np.zeros(n + 1)
    for p in range(len(nodes)):
        weighted[p, n] = density = masses[p] * nodes[p]
        for j in range(n):
            base = 1 + nodes[p] * values[j]
            shrink = base.conjugate() * (1 / abs2(base))
            means[p, j] = -nodes[p] * shrink
            weighted[p, j] = density * means[p, j]
            variances[j] += (density * shrink).imag
    moment, turn, half = np.empty_like(X), np.zeros_like(X), np.empty_like(X)
    multiply(means, TRANSPOSE, weighted, PLAIN, moment)
    scale, b = 1 / moment[n, n].imag, np.ones(n + 1, np.complex128)
    turn[n, n] = 1.0
    for j in range(n):
        b[j] = rows[j, n]
        for a in range(n):
            turn[j, a] = rows[j, a]
    for j in range(n + 1):
        for k in range(n + 1):
            moment[j, k] = (scale * moment[j, k].imag) * b[j] * b[k].conjugate()
        moment[j, j] += scale * variances[j]
    multiply(moment, PLAIN, turn, PLAIN, half)
    multiply(turn, ADJOINT, half, PLAIN, X)


DERIVATIVES = Derivatives(expand, num_pairs=1, num_outers=lambda n: 1)
EXACT = Method("exact", constants, margins, None, DERIVATIVES)
