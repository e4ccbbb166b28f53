"""The truth behind a raw estimate, which is that truth plus noise, with no help from time.

Noise flatters: beams follow it, and count on a gain that the true channel lacks. Given the
channel's covariance the cure is Bayes' rule, which shrinks each direction by its share of signal.
A learned covariance may not fit this very slot, so what it gives is then checked without a prior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safebeam.forecast.learn.basis import covariance_of, principal_rows
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals

_FEWEST_ROWS = 32  # that a covariance is learned from, and never fewer than the antennas
_FLAT = 0.9  # if no direction keeps less than this share of what the best keeps, all are alike
_MISFIT = 4.0  # deviations by which a row's weak directions may exceed their learned power
_TYPICAL = 0.2  # of its learned power, from which a channel is not doubted for being that weak
_DOUBT = 1.15  # on the error's variance, since neither the prior nor the check of it is exact
_NOISE_REACH = 3.0  # what noise alone can add to a singular value, in roots of its variance


class Prior(NamedTuple):
    """A channel's covariance, by its eigenvectors."""

    space: Complexes  # (directions, antennas) orthonormal rows
    powers: Reals  # (directions,)


class Snapshot(NamedTuple):
    H: Complexes  # (subbands, users, antennas) the truth's mean
    variances: Reals  # (users, directions) of its error, in the space of each user's prior
    usable: Flags  # (subbands, users) false for a row that is lost in its noise


def learned_prior(rows: Complexes, noise: float) -> Prior | None:
    """From raw `rows` in the order of time; None if they are too few.

    Directions fit the rows that they came from, so their powers are measured on later ones.
    """
    earlier, later = np.split(rows, [len(rows) * 2 // 3])
    space, _ = principal_rows(covariance_of(earlier))
    energies = np.sum(np.abs(later @ space.conj().T) ** 2, axis=0) / max(len(later), 1)
    return prior_of(space, energies, noise, len(later))


def prior_of(space: Complexes, energies: Reals, noise: float, count: float) -> Prior | None:
    """From the `energies` in `space` of `count` raw rows that it was not fitted on."""
    if 3 * count < max(_FEWEST_ROWS, len(space)):
        return None
    # One standard error more: passing too much noise is checked, and too little signal is not.
    return Prior(space, np.maximum(energies - noise, 0) + noise / np.sqrt(count))


def fits(band: Complexes, noise: float, prior: Prior | None) -> Flags:
    """For each of one user's rows, whether what `prior` would take out of it may be noise."""
    if prior is None or noise == 0:
        return np.ones(len(band), np.bool_)
    lost = noise / (prior.powers + noise)
    excess = (np.abs(band @ prior.space.conj().T) ** 2 / (prior.powers + noise) - 1) @ lost
    fitting: Flags = excess < _MISFIT * np.sqrt(lost @ lost)
    return fitting


def snapshot(H: Complexes, noise: Reals, priors: Sequence[Prior | None]) -> Snapshot:
    """For raw `H`, (subbands, users, antennas). A user without a prior keeps its rows at first."""
    n = H.shape[2]
    shrunk = H.copy()
    passed = np.full(len(noise), float(n))  # directions' worth of noise
    variances = np.outer(_DOUBT * noise, np.ones(n))
    typical = np.full(len(noise), np.inf)
    for user, (variance, prior) in enumerate(zip(noise.tolist(), priors, strict=True)):
        if prior is None or variance == 0:
            continue
        kept = prior.powers / (prior.powers + variance)
        if kept.min() > _FLAT * kept.max():
            kept = np.full(n, kept.mean())
        shrunk[:, user] = (H[:, user] @ prior.space.conj().T * kept) @ prior.space
        passed[user] = kept.sum()
        typical[user] = _TYPICAL * prior.powers.sum() / variance
        variances[user] *= kept
    lowered, usable = _without_flattery(H, shrunk, noise, passed, typical.min())
    return Snapshot(lowered, variances, usable)


def _without_flattery(
    raw: Complexes, shrunk: Complexes, noise: Reals, passed: Reals, typical: float
) -> tuple[Complexes, Flags]:
    """`shrunk` channels, lowered wherever noise may still flatter them, and the rows fit to serve.

    By Stein's identity the true gains on beams along `shrunk` are, on average, the raw ones less
    the noise that `passed`. That is applied to each way of combining the users, since two that are
    close differ mostly by noise. Where noise alone could explain a combination, and a `typical`
    one is stronger, its chief user is left out. Gains are in units of the noise.
    """
    peaks = np.abs(raw).max(axis=2)
    scales = np.maximum(np.sqrt(noise), 1e-5 * peaks + 1e-300)[..., None]
    scaled_raw = raw / scales
    scaled = shrunk / scales
    scaled_noise = (np.sqrt(noise) / scales[..., 0]) ** 2
    usable = peaks > 0
    lowered = np.empty_like(scaled)
    todo = np.arange(len(scaled))
    while len(todo):  # each round leaves one more user out of these subbands
        kept = usable[todo]
        free = np.maximum(passed - kept.sum(axis=1, keepdims=True), 0)
        passing = free * scaled_noise[todo] * kept
        lowered[todo], culprits = _lower(scaled_raw[todo], scaled[todo], kept, passing, typical)
        todo = todo[culprits >= 0]
        usable[todo, culprits[culprits >= 0]] = False
    usable &= np.vecdot(lowered, lowered).real > scaled_noise
    return np.where(usable[..., None], lowered * scales, shrunk), usable


def _lower(
    raw: Complexes, shrunk: Complexes, kept: Flags, passing: Reals, typical: float
) -> tuple[Complexes, Indices]:
    """One round, for the `kept` users: the lowered rows, and whom each subband must drop, or -1.

    The ways of combining the users are the eigenvectors of their Gram matrix.
    """
    own = shrunk * kept[..., None]
    gram = own @ own.conj().mT - ~kept[..., None] * np.eye(kept.shape[1])
    squares, vectors = np.linalg.eigh(gram)
    weights = np.abs(vectors) ** 2  # (subbands, users, combinations)
    combined = vectors.conj().mT @ own
    gains = np.vecdot(combined, vectors.conj().mT @ raw).real
    flattery = (passing[..., None] * weights).sum(axis=1)
    factors = np.clip((gains - flattery) / np.maximum(squares, 1e-300), 0, 1)
    reach = np.minimum((np.sqrt(flattery + 1) + _NOISE_REACH) ** 2, typical)
    doubtful = (flattery > 0.5) & (gains < reach)
    chief = weights[np.arange(len(own)), :, doubtful.argmax(axis=1)].argmax(axis=1)
    return vectors @ (factors[..., None] * combined), np.where(doubtful.any(axis=1), chief, -1)
