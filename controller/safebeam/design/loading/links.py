"""What beams do at each user, on lanes: their mean gains, and the covariance of those.

Channels are divided by the root of their user's noise. Beams are rows, conjugated, so that beam k
reaches user i with a gain as large as ``beams[k] · conj(H[i])``.
"""

import math
from typing import NamedTuple

from safebeam.band import Band
from safebeam.numerics.arrays import Indices
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lanes import Block, complexes, conj, fma, full


class Links(NamedTuple):
    beams: Block  # (users, antennas)
    gains: Block  # (beams, users)
    gram: Block  # (beams, beams) of the beams, in the lower triangle
    covariance: Block  # (beams, beams) of one user's gains, in the lower triangle
    along: Block  # (beams, rank) the beams along that user's modes of error


@lean_kernel
def new_links(arena: Indices, num_users: int, num_antennas: int, rank: int) -> Links:
    square = num_users, num_users
    return Links(
        complexes(arena, (num_users, num_antennas)),
        complexes(arena, square),
        complexes(arena, square),
        complexes(arena, square),
        complexes(arena, (num_users, rank)),
    )


@lean_kernel
def fill_covariance(band: Band, user: int, variance: float, rank: int, links: Links) -> None:
    """For a white error of this `variance` over the noise, and the first `rank` of the modes."""
    beams, _, gram, covariance, along = links
    modes, scale = band.modes, 1 / math.sqrt(band.noise[user])
    for k in range(len(beams)):
        for m in range(0, rank, 2):  # two sums at a time share their loads of the beam
            other = min(m + 1, rank - 1)
            first = second = full(0j)
            for a in range(modes.shape[2]):
                first = fma(first, beams[k, a], conj(modes[user, m, a]))
                second = fma(second, beams[k, a], conj(modes[user, other, a]))
            along[k, m], along[k, other] = scale * first, scale * second
        for j in range(k + 1):
            total = variance * gram[k, j]
            for m in range(rank):
                total = fma(total, along[k, m], conj(along[j, m]))
            covariance[k, j] = total
