"""Seeded channels and problems for the solver benchmarks, and for the tests that slice them."""

import math

import numpy as np

import safebeam as sb
from safebeam.numerics.arrays import Complexes
from safebeam_sim.radio.gaussian import circular


def track(seed: int, slots: int, users: int, antennas: int, correlation: float) -> Complexes:
    """Rayleigh channels, each with this correlation to the one before."""
    H = circular(np.random.default_rng(seed), (slots, users, antennas))
    for slot in range(1, slots):
        H[slot] = correlation * H[slot - 1] + math.sqrt(1 - correlation**2) * H[slot]
    return H


def standard_spec(
    method: str = "bernstein", correlated: int = 0, sinr_db: float = 7.0, outage: float = 0.1
) -> sb.Spec:
    """Noise 0.1 and error variance 0.002; for Method IV, half-width 0.02.

    With a number of `correlated` antennas, neighbours' errors have correlation 0.9.
    """
    error: sb.GaussianError | sb.BoundedError = sb.GaussianError(0.002)
    if method == "bounded":
        error = sb.BoundedError(0.02)
    elif correlated:
        places = np.arange(correlated)
        error = sb.GaussianError(0.002 * 0.9 ** np.abs(places[:, None] - places))
    return sb.Spec(sinr_db, outage, 0.1, error)


def varied(seed: int, bounded: bool, largest: int = 8) -> tuple[Complexes, sb.Spec]:
    """A problem from the whole range that users bring.

    A quarter choose users regardless of antennas. Half spread the gains over 40 dB, half have a
    complex covariance of random rank for each user, and half are in watts at a path loss of 120 dB.
    Error variances are 1e-4 to 0.02 of the gain.
    """
    rng = np.random.default_rng(seed)
    antennas = int(rng.integers(1, largest + 1))
    users = int(rng.integers(1, (largest if rng.random() < 0.25 else antennas) + 1))
    unit = rng.choice([1.0, 1e-12])
    gains = unit * 10 ** (-rng.uniform(0, 4, users) * rng.integers(2))
    H = circular(rng, (users, antennas)) * np.sqrt(gains)[:, None]
    variances = 10 ** rng.uniform(-4, -1.7) * gains
    error: sb.GaussianError | sb.BoundedError = sb.GaussianError(variances)
    if bounded:
        error = sb.BoundedError(np.sqrt(variances) / 2)
    elif rng.integers(2):
        roots = circular(rng, (users, antennas, int(rng.integers(1, antennas + 2))))
        error = sb.GaussianError(
            roots @ roots.conj().mT * (variances / roots.shape[2])[:, None, None]
        )
    outage = 10 ** rng.uniform(-4, math.log10(0.3))
    return H, sb.Spec(rng.uniform(-3, 20), outage, 0.1 * unit, error)


def sampled_misses(H: Complexes, W: Complexes, spec: sb.Spec, draws: int) -> np.ndarray:
    """How often each user misses its target, by sampling; bounded errors take their extremes.

    Bounded components are ±half-width or zero, with the spec's variance.
    """
    rng, error, shape = np.random.default_rng(0), spec.error, (len(H), draws, H.shape[1])
    if isinstance(error, sb.BoundedError):
        width = np.broadcast_to(error.half_width, len(H))[:, None, None]
        share = (error.variance / error.half_width**2).mean()
        parts = rng.choice([-1, 0, 1], (*shape, 2), p=[share / 2, 1 - share, share / 2])
        errors = width * (parts @ [1, 1j])
    else:
        assert error is not None
        covariance = error.covariance
        if covariance.ndim < 2:
            covariance = covariance[..., None, None] * np.eye(H.shape[1])
        values, vectors = np.linalg.eigh(covariance)
        errors = circular(rng, shape) @ (vectors * np.sqrt(values.clip(min=0))[..., None, :]).mT
    powers = np.abs((H[:, None] + errors) @ W) ** 2
    signal = np.einsum("idi->id", powers)
    sinr = signal / (powers.sum(axis=2) - signal + np.reshape(spec.noise_power, (-1, 1)))
    return np.asarray((sinr < 10 ** (np.reshape(spec.sinr_db, (-1, 1)) / 10)).sum(axis=1))
