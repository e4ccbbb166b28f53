"""From relaxed covariances to beams, with a conic power loading on each candidate's directions."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from safebeam.design.conic.backend import Backend
from safebeam.design.randomisation import candidates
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

    def proposals() -> Iterator[Complexes | None]:
        for index, beams in enumerate(candidates(covariances, NUM_DRAWS)):
            if not index:
                yield beams
            yield load_powers(beams / np.linalg.norm(beams, axis=0))

    enough = np.einsum("kaa->", covariances).real * (1 + OPTIMALITY_GAP / 2)
    best, least = None, math.inf
    for beams in proposals():
        if beams is not None and (power := cost(beams)) < least:
            best, least = beams, power
        if least <= enough or backend.remaining_s <= 0:
            break
    return best
