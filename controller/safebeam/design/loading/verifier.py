"""A bound on each user's outage in each subband, from the channel, error and beams alone."""

import math
from typing import NamedTuple

from safebeam.band import Band
from safebeam.design.loading.links import Links, fill_covariance, new_links
from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import cholesky, products
from safebeam.numerics.lanes import (
    Block,
    Lanes,
    abs2,
    complexes,
    conj,
    fma,
    full,
    gather,
    reals,
    scatter,
    sqrt,
    where,
)
from safebeam.numerics.tail_bound import tail_below_zero

_ROUNDING = 1e-14  # of ‖h‖ ‖w‖, by which a gain may be off; it matters only for absurd nulls


class Verifier(NamedTuple):
    """The beams to judge are `links.beams`. The next three blocks hold each user's `Tail`."""

    links: Links
    outage: Block
    density: Block
    deviation: Block
    mixed: Block  # (users, users) Lᴴ L, for the factor L of a user's covariance
    Q: Block
    vectors: Block  # (2, users)
    chain: Block  # (2, users)


@lean_kernel
def new_verifier(arena: Indices, num_users: int, num_antennas: int, rank: int) -> Verifier:
    return Verifier(
        new_links(arena, num_users, num_antennas, rank),
        reals(arena, num_users),
        reals(arena, num_users),
        reals(arena, num_users),
        complexes(arena, (num_users, num_users)),
        complexes(arena, (num_users, num_users)),
        complexes(arena, (2, num_users)),
        reals(arena, (2, num_users)),
    )


@lean_kernel
def judge(band: Band, groups: Indices, arena: Indices, W: Complexes, bounds: Reals) -> None:
    """`verify` the beams `W` in these `groups` of subbands. With none, only measure the arena."""
    num_users, rank, n = band.modes.shape
    arena[0] = 0
    verifier = new_verifier(arena, num_users, n, rank)
    H, sinr = complexes(arena, (num_users, n)), reals(arena, num_users)
    for index in range(len(groups)):
        rows = groups[index]
        for i in range(num_users):
            sinr[i], scale = gather(band.sinr, rows, i), 1 / math.sqrt(band.noise[i])
            for a in range(n):
                H[i, a] = scale * gather(band.H, rows, (i, a))
                verifier.links.beams[i, a] = conj(gather(W, rows, (a, i)))
        verify(band, H, sinr, verifier)
        for i in range(num_users):
            scatter(bounds, rows, i, verifier.outage[i])


@lean_kernel
def verify(band: Band, H: Block, sinr: Block, verifier: Verifier) -> None:
    """User i is in outage when ``|g_i|² / γ - Σ_{k≠i} |g_k|² - 1 < 0``, for its true gains g."""
    links, rank, n = verifier.links, band.modes.shape[1], band.H.shape[2]
    products(links.beams, H, n, False, links.gains)
    products(links.beams, links.beams, n, True, links.gram)
    for i in range(len(H)):
        variance = band.spread[i] ** 2 / band.noise[i]
        if rank or i == 0:  # white errors share one factor, at their own scales
            fill_covariance(band, i, variance if rank else 1.0, rank, links)
            _factorise(links.covariance, verifier.mixed)
        size = full(0.0)
        for a in range(n):
            size += abs2(H[i, a])
        centre = _write_form(i, 1 / sinr[i], 1.0 if rank else variance, size, verifier)
        b, spare = verifier.vectors[0], verifier.vectors[1]
        tail = tail_below_zero(centre, b, verifier.Q, band.outage[i], spare, verifier.chain)
        verifier.outage[i] = where(size < math.inf, tail.bound, 1.0)
        verifier.density[i], verifier.deviation[i] = tail.density, tail.deviation


@lean_kernel
def _factorise(L: Block, mixed: Block) -> None:
    cholesky(L)
    for a in range(len(L)):
        for b in range(a + 1):
            total = full(0j)
            for k in range(a, len(L)):
                total = fma(total, conj(L[k, a]), L[k, b])
            mixed[a, b] = total


@lean_kernel
def _write_form(i: int, own: Lanes, variance: float, size: Lanes, verifier: Verifier) -> Lanes:
    """For gains ``g + √variance L e`` and signs D, fill ``b = LᴴDg`` and ``Q = LᴴDL``; return s."""
    _, gains, gram, L, _ = verifier.links
    b, Q, mixed = verifier.vectors[0], verifier.Q, verifier.mixed
    centre, spread = full(-1.0), math.sqrt(variance)
    for k in range(len(L)):
        sign, weight = (own, own) if k == i else (full(-1.0), full(1.0))
        square, reach = abs2(gains[k, i]), size * gram[k, k].real
        centre += sign * square - weight * _ROUNDING * (sqrt(square * reach) + _ROUNDING * reach)
        signed = sign * spread * gains[k, i]
        b[k] = 0.0
        for a in range(k + 1):
            b[a] = fma(b[a], conj(L[k, a]), signed)
            Q[k, a] = -variance * mixed[k, a]
    for k in range(i + 1):
        left = (1 + own) * variance * conj(L[i, k])
        for a in range(k + 1):
            Q[k, a] = fma(Q[k, a], left, L[i, a])
    return centre
