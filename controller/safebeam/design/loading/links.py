"""What beams do at each user, from the channel, the error and the beams alone.

Beams are rows, conjugated, so that beam k reaches user i with a gain as large as
``beams[k] · conj(H[i])``. The gains at one user are jointly Gaussian.
"""

from typing import NamedTuple

from safebeam.band import Band
from safebeam.design.loading.group import Errors
from safebeam.numerics.arrays import Indices
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import products, to_singles, transform
from safebeam.numerics.lanes import Block, complexes, reals, singles


class Links(NamedTuple):
    beams: Block  # (beams, antennas)
    gains: Block  # (beams, users) their means
    gram: Block  # (beams, beams) of the beams, in the lower triangle
    covariances: Block  # (users, beams, beams) of each user's gains, likewise
    along: Block  # (beams, rank) the beams along one user's modes of error
    units: Block  # with `sizes`, the beams in single precision
    sizes: Block


@lean_kernel
def new_links(arena: Indices, band: Band) -> Links:
    count, rank, n = band.modes.shape
    return Links(
        complexes(arena, (count, n)),
        complexes(arena, (count, count)),
        complexes(arena, (count, count)),
        complexes(arena, (count, count, count)),
        complexes(arena, (count, rank)),
        singles(arena, (count, n)),
        reals(arena, count),
    )


@lean_kernel
def measure(H: Block, errors: Errors, links: Links) -> None:
    """Fill `links` from its beams."""
    beams, gains, gram, covariances, along, units, sizes = links
    _, rank, n = errors.modes.shape
    products(beams, H, n, False, gains)
    products(beams, beams, n, True, gram)
    if rank:
        to_singles(beams, n, units, sizes)
    for i in range(len(H)):
        covariance, own = covariances[i], errors.ranks[i]
        white, scale = errors.white[i], errors.scales[i]
        transform(units, sizes, errors.sizes[i], errors.modes[i, :own], along)
        products(along, along, own, True, covariance)
        for k in range(len(beams)):
            for j in range(k + 1):
                covariance[k, j] = (covariance[k, j] + white * gram[k, j]) * scale
