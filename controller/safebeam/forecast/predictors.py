"""A bank of autoregressive predictors, each the Wiener filter for one model of the fading.

A model is a row ``(smooth, rate, noise)``. A channel of unit power has correlation
``J₀(rate τ)`` over τ ms if it is smooth (Jakes), else ``exp(-rate τ)`` (Gauss-Markov), and each
estimate of it adds `noise`. Samples need not be evenly spaced.
"""

import math

import numpy as np

from safebeam.forecast.ageing import Ageing
from safebeam.numerics.arrays import Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import cholesky, solve_lower, solve_upper

ORDER = 6
RATE_PER_HZ = 2 * math.pi / 1000


def bank(ageing: Ageing) -> Reals:
    """The models to try. With a stated Doppler, the first is the stated model at its cleanest."""
    rough = [(0, 10.0**-decade, noise) for decade in range(5) for noise in (1e-4, 1e-2, 1e-1)]
    if ageing.model == "gauss-markov":
        return np.array(rough)
    if ageing.doppler_hz is None:
        shifts, noises = np.geomspace(2, 600, 10), np.geomspace(1e-4, 1e-1, 4)
    else:
        # Aligning phases widens the spectrum, so a faster model can fit better.
        shifts, noises = ageing.doppler_hz * np.array([1, 1.5]), np.geomspace(1e-6, 1e-1, 6)
    return np.array([(1, RATE_PER_HZ * hz, noise) for hz in shifts for noise in noises] + rough)


@kernel
def bessel_j0(x: float) -> float:
    """By its power series, and beyond 12 by its asymptotic one; within 1e-5."""
    if abs(x) > 12:
        x = abs(x)
        phase = x - math.pi / 4 - 1 / (8 * x) + 25 / (384 * x**3)
        return math.sqrt(2 / (math.pi * x)) * (1 - 1 / (16 * x * x)) * math.cos(phase)
    total = term = 1.0
    k = 0
    while abs(term) > 1e-14:
        k += 1
        term *= -x * x / (4 * k * k)
        total += term
    return total


@kernel
def _correlation(model: Reals, lag: float) -> float:
    return bessel_j0(model[1] * lag) if model[0] else math.exp(-model[1] * abs(lag))


@kernel
def fit(model: Reals, ages: Reals, aim: float, reach: float, weights: Reals) -> float:
    """Fill `weights` to predict time `aim` from samples at times ``-ages``.

    Returns the error variance of that one prediction at ``aim ± reach``, whichever is larger.
    """
    A, x = np.empty((ORDER, ORDER), np.complex128), np.empty(ORDER, np.complex128)
    for a in range(ORDER):
        x[a] = _correlation(model, aim + ages[a])
        A[a, a] = 1 + model[2]
        for b in range(a):
            A[a, b] = _correlation(model, ages[a] - ages[b])
    cholesky(A)
    solve_lower(A, x)
    explained = 0.0
    for a in range(ORDER):
        explained += x[a].real ** 2
    solve_upper(A, x)
    early = late = 0.0
    for a in range(ORDER):
        weights[a] = x[a].real
        early += weights[a] * _correlation(model, aim - reach + ages[a])
        late += weights[a] * _correlation(model, aim + reach + ages[a])
    return max(1 + explained - 2 * min(early, late, explained), 1e-12)


@kernel
def fit_all(models: Reals, ages: Reals, reach: float) -> tuple[Reals, Reals]:
    """Each model's weights for a window that ends at time 0, and its error against an estimate."""
    weights, expected = np.empty((len(models), ORDER)), np.empty(len(models))
    for m in range(len(models)):
        expected[m] = fit(models[m], ages, -reach, reach, weights[m]) + models[m, 2]
    return weights, expected
