"""What given beams do under the error model, computed from the beams alone.

User i meets its target when ``gᴴ Z_i g ≥ 1``, where g is its true channel and
``Z_i = (w_i w_iᴴ / γ_i - Σ_{k≠i} w_k w_kᴴ) / noise_i``.
In the unit error e, the left side is ``s + 2 Re(eᴴ r) + eᴴ Q e``. Nothing here shares an
engine's scaling, subspace or state.
"""

import math
from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, diagonalise, inner, orthonormalise
from safebeam.numerics.quadratic_form import probability_negative
from safebeam.problem import Problem

# s is lowered by what rounding may have added, which matters only for absurdly deep nulls.
_ROUNDING = 1e-14


class Spectra(NamedTuple):
    """Each user's form under Gaussian errors, in the eigenvectors of its Q."""

    centre: Reals  # (users,) s
    values: Reals  # (users, rank) eigenvalues of Q
    weights: Reals  # (users, rank) squared components of r


class BoundedTerms(NamedTuple):
    """Each user's form under bounded errors, as the sums that Method IV bounds."""

    centre: Reals  # s
    trace: Reals  # tr Q, for Q over the real and imaginary components
    linear: Reals  # ‖r‖
    quadratic: Reals  # the sum over the sets A_ℓ of Q's weighted norm


class Assessment:
    """Beams `W` for a problem. Margins and outage share the forms, which are computed once."""

    def __init__(self, problem: Problem, W: Complexes) -> None:
        self.problem = problem
        self.W = W
        self._spectra: Spectra | None = None
        self._terms: BoundedTerms | None = None

    @property
    def spectra(self) -> Spectra:
        if self._spectra is None:
            p = self.problem
            self._spectra = Spectra(*_spectra(p.H, p.sinr, p.noise, p.spread, p.root, self.W))
        return self._spectra

    @property
    def terms(self) -> BoundedTerms:
        if self._terms is None:
            p = self.problem
            self._terms = BoundedTerms(*_bounded_terms(p.H, p.sinr, p.noise, p.spread, self.W))
        return self._terms

    def outage(self, gain: float = 1.0) -> Reals:
        """Each user's outage with all powers times `gain`: exact, or for bounded errors a bound."""
        if not self.problem.bounded:
            return _gaussian_outage(*self.spectra, 1 / gain)
        return _bounded_outage(*self.terms, self.problem.unit_variance, 1 / gain)


@kernel
def _spectra(
    H: Complexes, sinr: Reals, noise: Reals, spread: Reals, root: Complexes, W: Complexes
) -> tuple[Reals, Reals, Reals]:
    """The error reaches a user only through its K gains, so its form has rank K at most."""
    num_users, num_antennas = H.shape
    rank = min(num_users, num_antennas)
    centre = np.zeros(num_users)
    values, weights = np.empty((num_users, rank)), np.empty((num_users, rank))
    beams = np.empty((num_users, num_antennas), np.complex128)
    mixing = np.empty((num_users, rank), np.complex128)  # gains = H[i] @ W + spread * mixing @ e
    for i in range(num_users):
        if i == 0 or root.size:
            for k in range(num_users):
                for a in range(num_antennas):
                    total = 0j if root.size else W[a, k]
                    for b in range(root.shape[1]):
                        total += W[b, k] * root[i, b, a]
                    beams[k, a] = total
            mixing = orthonormalise(beams)
        Q, r = np.zeros((rank, rank), np.complex128), np.zeros((rank, 1), np.complex128)
        for k in range(num_users):
            sign = (1 / sinr[i] if k == i else -1.0) / noise[i]
            gain, squares = 0j, 0.0
            for a in range(num_antennas):
                gain += H[i, a] * W[a, k]
                squares += abs2(H[i, a]) * abs2(W[a, k])
            slip = _ROUNDING * math.sqrt(num_antennas * squares)
            doubt = slip * (2 * math.sqrt(abs2(gain)) + slip)
            doubt += _ROUNDING * spread[i] ** 2 * inner(mixing[k], mixing[k]).real
            centre[i] += sign * abs2(gain) - abs(sign) * doubt
            for a in range(min(k + 1, rank)):  # `mixing` is lower triangular
                left = sign * spread[i] * mixing[k, a].conjugate()
                r[a, 0] += left * gain
                for b in range(min(k + 1, rank)):
                    Q[a, b] += left * spread[i] * mixing[k, b]
        eigenvalues = diagonalise(Q, r)
        for a in range(rank):
            values[i, a], weights[i, a] = eigenvalues[a], abs2(r[a, 0])
    return centre, values, weights


@kernel
def _gaussian_outage(centre: Reals, values: Reals, weights: Reals, need: float) -> Reals:
    outage = np.empty(len(centre))
    for i in range(len(centre)):
        outage[i] = probability_negative(values[i], weights[i], centre[i] - need)
    return outage


@kernel
def _bounded_terms(H: Complexes, sinr: Reals, noise: Reals, spread: Reals, W: Complexes) -> Reals:
    """Entry (j, k) of ``Q = ε² [[Re Z, -Im Z], [Im Z, Re Z]]`` is in set ``(j + k) mod 2n``."""
    num_users, n = H.shape
    terms = np.zeros((4, num_users))
    everyone = np.zeros((n, n), np.complex128)
    for a in range(n):
        for b in range(n):
            for k in range(num_users):
                everyone[a, b] += W[a, k] * W[b, k].conjugate()
    for i in range(num_users):
        squares, linear = np.zeros(2 * n), 0.0
        for a in range(n):
            Zh = 0j
            for b in range(n):
                z = (1 + 1 / sinr[i]) * W[a, i] * W[b, i].conjugate() - everyone[a, b]
                z *= 1 / noise[i]
                Zh += z * H[i, b].conjugate()
                squares[a + b] += 2 * z.real**2 * (0.125 if a == b else 1.0)
                if a == b:
                    terms[1, i] += 2 * spread[i] ** 2 * z.real
                else:
                    squares[(a + b + n) % (2 * n)] += 2 * z.imag**2
            terms[0, i] += (H[i, a] * Zh).real
            largest = (1 + 1 / sinr[i]) * everyone[a, a].real * (abs2(H[i, a]) + spread[i] ** 2)
            terms[0, i] -= _ROUNDING * n * largest / noise[i]
            linear += abs2(Zh)
        terms[2, i] = spread[i] * math.sqrt(linear)
        for square in squares:
            terms[3, i] += spread[i] ** 2 * math.sqrt(square)
    return terms


@kernel
def _bounded_outage(
    centre: Reals, trace: Reals, linear: Reals, quadratic: Reals, variance: Reals, need: float
) -> Reals:
    """Hoeffding's lemma on each part: ``P(mean - q ≥ ζ) ≤ exp(-ζ² / 4T²)``."""
    outage = np.ones(len(centre))
    for i in range(len(centre)):
        room = centre[i] + variance[i] * trace[i] - need
        if room > 0:
            outage[i] = math.exp(-((room / (2 * (math.sqrt(2) * linear[i] + quadratic[i]))) ** 2))
    return outage
