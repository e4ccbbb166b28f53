"""From relaxed covariances to beams: rank-one extraction, and the paper's Algorithm 1."""

from collections.abc import Callable

import numpy as np

from safebeam.arrays import Complexes
from safebeam.conic.backend import Backend
from safebeam.conic.scaled import Scaled
from safebeam.solution import OPTIMALITY_GAP

NUM_DRAWS = 100

# Dropping the smaller eigenvalues is harmless if it moves no margin by this share of its noise.
_NEGLIGIBLE = 1e-5


def round_to_beams(
    covariances: Complexes,
    scaled: Scaled,
    load_powers: Callable[[Complexes], Complexes | None],
    backend: Backend,
) -> Complexes | None:
    """The cheapest beams found. `load_powers` gives the best beams on unit directions, if any."""
    values, vectors = np.linalg.eigh(covariances)
    principal = vectors[:, :, -1].T
    dropped = np.abs(values[:, :-1]).sum()
    gains = np.linalg.norm(scaled.channel, axis=(1, 2)) ** 2 / scaled.noise
    if dropped * gains.max() <= _NEGLIGIBLE:
        beams: Complexes = principal * np.sqrt(values[:, -1].clip(min=0))
        return beams

    best = load_powers(principal)
    roots = vectors * np.sqrt(values.clip(min=1e-300))[:, None, :]
    rng = np.random.default_rng(0)
    good_enough = values.sum() * (1 + OPTIMALITY_GAP / 2)
    # Draws from covariances of rank one would only repeat the principal directions.
    for _ in range(NUM_DRAWS if dropped > OPTIMALITY_GAP * values.sum() else 0):
        if _power(best) <= good_enough or backend.remaining_s <= 0:
            break
        white = rng.standard_normal((*values.shape, 2)) @ [1, 1j]
        draws = np.einsum("kab,kb->ak", roots, white)
        best = min(best, load_powers(draws / np.linalg.norm(draws, axis=0)), key=_power)
    return best


def _power(beams: Complexes | None) -> float:
    return np.inf if beams is None else float(np.vdot(beams, beams).real)
