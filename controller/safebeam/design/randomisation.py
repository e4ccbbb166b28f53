"""From relaxed covariances to candidate beams, on either engine: the paper's Algorithm 1."""

from collections.abc import Iterator

import numpy as np

from safebeam.numerics.arrays import Complexes
from safebeam.solution import OPTIMALITY_GAP


def candidates(covariances: Complexes, num_draws: int) -> Iterator[Complexes]:
    """The principal beams, and then seeded Gaussian draws, each as (antennas, users).

    Covariances of rank one have no draws, since those would repeat the principal directions.
    """
    values, vectors = np.linalg.eigh(covariances)
    roots = vectors * np.sqrt(values.clip(min=1e-300))[:, None, :]
    yield roots[:, :, -1].T
    if values[:, :-1].sum() > OPTIMALITY_GAP * values.sum():
        rng = np.random.default_rng(0)
        for _ in range(num_draws):
            yield np.einsum("kab,kb->ak", roots, rng.standard_normal((*values.shape, 2)) @ [1, 1j])
