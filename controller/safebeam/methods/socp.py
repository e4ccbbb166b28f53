"""A safe second-order cone program in the beams themselves.

With V the other users' beams, user i's constraint is

    (|hᴴw| - a ‖S w‖)² / γ  ≥  (‖hᴴV‖ + b ‖S V‖)² + σ²,    |hᴴw| ≥ a ‖S w‖.

The error takes more than ``a ‖S w‖`` from the signal's amplitude with probability at most ρ/2,
and adds more than ``b ‖S V‖`` to the interference's with probability at most ρ/2. If neither
happens, the triangle inequality gives an SINR of at least γ. A lone user spends all of ρ on `a`.

For Gaussian errors the signal's part is normal, so ``a = Φ⁻¹(1 - ρ/2)/√2``. The interference's,
squared and over ``‖S V‖²``, is a weighted mean of independent unit exponentials. From 3/2 on, its
tail is largest with all the weight on one (Roosta-Khorasani, Székely and Ascher; a test checks it
numerically), so ``b² = max(ln(2/ρ), 3/2)``.

Bounded errors have independent real components in [-1, 1], with variance v. By Bennett's lemma and
the Kearns-Saul inequality, ``E exp(u e_j) ≤ exp(p u²/2)`` with ``p = (1 - v²)/(2 ln(1/v))``, so
Chernoff's bound on the first event is ``exp(-a²/2p)``. The interference's part is a weighted mean
of terms ``‖Pe‖²``, where P has two orthonormal real rows. For a standard normal g,
``E exp(u‖Pe‖²) = E exp(√(2u) gᵀPe) ≤ 1/(1 - 2up)``, and by convexity so is the mean's. The second
event's bound is then ``x exp(1 - x)`` for ``x = b²/2p ≥ 1``. Neither a nor b need pass ``√(2n)``.
"""

import math
from statistics import NormalDist

import numpy as np

from safebeam.methods.assessment import Assessment
from safebeam.methods.base import Method
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.problem import Problem

# From here on, no weighted mean of unit exponentials has a heavier tail than one of them.
_EXPONENTIAL_TAIL_START = 1.5


def gaussian_constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """``(a, b)`` for Gaussian errors."""
    share = min(outage / 2, 0.5)
    signal = abs(NormalDist().inv_cdf(share)) / math.sqrt(2)
    return signal, math.sqrt(max(-math.log(share), _EXPONENTIAL_TAIL_START))


def bounded_constants(outage: float, num_antennas: int, unit_variance: float) -> tuple[float, ...]:
    """``(a, b)`` for any independent errors in [-1, 1] with mean zero and this variance."""
    level = -math.log(min(outage / 2, 0.5))
    # x - 1 - ln x = level, by Newton's method from above.
    x = 2 * level + 2
    for _ in range(8):
        x -= (x - 1 - math.log(x) - level) / (1 - 1 / x)
    largest = math.sqrt(2 * num_antennas) * (1 + 1e-9)  # just above any ‖e‖
    scale = 2 * _variance_proxy(unit_variance)
    return min(math.sqrt(scale * level), largest), min(math.sqrt(scale * x), largest)


def _variance_proxy(unit_variance: float) -> float:
    """A number p with ``E exp(θe) ≤ exp(pθ²/2)``, by Bennett's and Kearns and Saul's bounds."""
    v = max(unit_variance, 1e-12)
    return 1.0 if v > 1 - 1e-6 else (1 - v * v) / (-2 * math.log(v))


def coefficients(problem: Problem) -> Reals:
    """Each user's ``(a, b)``, as (2, users). A lone user spends all its outage on the signal."""
    if len(problem.H) == 1:
        problem = problem._replace(outage=2 * problem.outage)
    return (BOUNDED if problem.bounded else GAUSSIAN).constants_for(problem).T


def _amplitudes(problem: Problem, W: Complexes) -> tuple[Reals, Reals, Reals, Reals]:
    """For each user: ``|hᴴw|``, ``‖S w‖``, ``‖hᴴV‖`` and ``‖S V‖``."""
    coloured = W[None] if problem.white else problem.root.mT @ W
    errors = problem.spread[:, None] * np.linalg.norm(coloured, axis=1)
    gains = np.abs(problem.H @ W)
    others = 1 - np.eye(len(gains))
    leakage, leakage_error = np.linalg.norm([gains * others, errors * others], axis=2)
    return gains.diagonal(), errors.diagonal(), leakage, leakage_error


def margins(beams: Assessment, constants: Reals) -> Reals:
    """The largest noise that each user's constraint tolerates, over its actual noise."""
    problem = beams.problem
    a, b = coefficients(problem)
    signal, signal_error, leakage, leakage_error = _amplitudes(problem, beams.W)
    least_signal = np.maximum(signal - a * signal_error, 0)
    tolerated: Reals = least_signal**2 / problem.sinr - (leakage + b * leakage_error) ** 2
    return tolerated / problem.noise


def outage_bound(problem: Problem, W: Complexes) -> Reals:
    """A proven bound on each user's outage under bounded errors, for any beams.

    Each b leaves room for some largest a, and the pair bounds the outage by the sum of two tails.
    This is the least sum over a grid of b that includes the design's own.
    """
    signal, signal_error, leakage, leakage_error = _amplitudes(problem, W)
    b = coefficients(problem)[1] * 2 ** (np.arange(-16, 17) / 8)[:, None]
    room = signal - np.sqrt(problem.sinr * ((leakage + b * leakage_error) ** 2 + problem.noise))
    a = np.divide(room, signal_error, out=np.full(b.shape, 1e100), where=signal_error > 0)
    scale = 2 * np.array([_variance_proxy(variance) for variance in problem.unit_variance])
    x = np.maximum(b**2 / scale, 1)
    largest = math.sqrt(2 * len(W))
    signal_tail = np.where(a >= largest, 0, np.exp(-(np.clip(a, 0, largest) ** 2) / scale))
    leakage_tail = np.where((b >= largest) | (leakage_error == 0), 0, x * np.exp(1 - x))
    bound: Reals = np.where(room >= 0, signal_tail + leakage_tail, 1).min(axis=0).clip(max=1)
    return bound


GAUSSIAN = Method("socp", gaussian_constants, margins, None, None)
BOUNDED = Method("socp", bounded_constants, margins, None, None, gaussian=False, bounded=True)
