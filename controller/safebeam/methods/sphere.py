"""Method I: F is the least ``(h + Se)ᴴ Z (h + Se)`` over the ball ``‖e‖ ≤ d``."""

import numpy as np

from safebeam.methods.assessment import Assessment
from safebeam.methods.base import Constants, Method, Terms
from safebeam.methods.derivatives import (
    Derivatives,
    log_barrier,
    relax_along,
    secular_root,
    spectrum,
    write_mean,
    write_resolvent,
)
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel


def constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """``(d²,)``, where ``‖e‖²``, a gamma variable, exceeds d² with probability `outage`."""
    from scipy.special import gammainccinv  # slow to import, and only this method needs it

    return (float(gammainccinv(num_antennas, outage)),)


def constraints(margin: Terms, constants: Constants) -> None:
    margin.minimise_over_ball(constants[0])


def margins(beams: Assessment, constants: Reals) -> Reals:
    return _margins(*beams.spectra, constants)


@kernel
def _margins(centre: Reals, values: Reals, weights: Reals, constants: Reals) -> Reals:
    result = centre.copy()
    for i in range(len(centre)):
        if constants[i, 0] > 0:
            result[i] -= _worst_loss(values[i], weights[i], 1e-12, constants[i, 0])[0]
    return result


@kernel
def _worst_loss(
    values: Reals, weights: Reals, barrier: float, radius2: float
) -> tuple[float, float, Reals]:
    """``t d² + rᴴ (Q + t I)⁻¹ r``, which bounds the loss on the ball for every ``t > λ⁺``.

    It is within ``(n + 1) barrier`` of the worst loss at `secular_root`'s result, also returned.
    """
    shift, inverses = secular_root(values, weights, barrier, radius2)
    loss = shift * radius2
    for j in range(len(values)):
        loss += weights[j] * inverses[j]
    return loss, shift, inverses


def expand(
    M: Complexes, constants: Reals, smoothing: float, terms: Complexes, weights: Reals
) -> tuple[float, float]:
    """Rounded by a `log_barrier` on t."""
    n, centre = len(M) - 1, write_mean(M, 0.0, terms[0])
    if constants[0] == 0:
        return centre, centre
    values, squares, rows = spectrum(M)
    loss, shift, inverses = _worst_loss(values, squares, smoothing, constants[0])
    write_resolvent(rows, inverses, smoothing, terms[1], terms[2])
    identity = np.zeros_like(M)
    for a in range(n + 1):
        identity[a, a] = a < n
        for b in range(n + 1):
            terms[0, a, b] = 0.5 * (terms[2, a, b] + smoothing * terms[1, a, b])
    weights[0] = relax_along(terms[1], terms[2], identity, smoothing / shift**2, terms[3])
    return centre - loss, centre - loss + log_barrier(shift, inverses, smoothing)


DERIVATIVES = Derivatives(expand, num_pairs=1, num_outers=lambda n: 1, ball=True)
SPHERE = Method("sphere", constants, margins, constraints, DERIVATIVES, aliases=("I",))
