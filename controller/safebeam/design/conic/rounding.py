"""From relaxed covariances to beams: rank-one extraction, and the paper's Algorithm 1."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from safebeam.design.conic.backend import Backend
from safebeam.numerics.arrays import Complexes
from safebeam.solution import OPTIMALITY_GAP

NUM_DRAWS = 100


def round_to_beams(
    covariances: Complexes,
    load_powers: Callable[[Complexes], Complexes | None],
    cost: Callable[[Complexes], float],
    backend: Backend,
) -> Complexes | None:
    """The cheapest beams found before the deadline.

    Args:
        load_powers: The best beams on given unit directions, if there are any.
        cost: The power at which beams meet every constraint; infinite if none does.
    """
    values, vectors = np.linalg.eigh(covariances)
    roots = vectors * np.sqrt(values.clip(min=1e-300))[:, None, :]

    def candidates() -> Iterator[Complexes | None]:
        yield roots[:, :, -1].T
        yield load_powers(vectors[:, :, -1].T)
        if values[:, :-1].sum() <= OPTIMALITY_GAP * values.sum():
            return  # draws from covariances of rank one would repeat those directions
        rng = np.random.default_rng(0)
        for _ in range(NUM_DRAWS):
            white = rng.standard_normal((*values.shape, 2)) @ [1, 1j]
            draws = np.einsum("kab,kb->ak", roots, white)
            yield load_powers(draws / np.linalg.norm(draws, axis=0))

    best, least = None, math.inf
    for beams in candidates():
        if beams is not None and (power := cost(beams)) < least:
            best, least = beams, power
        if least <= values.sum() * (1 + OPTIMALITY_GAP / 2) or backend.remaining_s <= 0:
            break
    return best
