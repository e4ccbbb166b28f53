"""A bound on each user's outage in each subband, from the channel, error and beams alone.

With powers p, user i is in outage when ``p_i |g_i|² / γ - Σ_{k≠i} p_k |g_k|² < 1``, for
its true gains g. Those are ``ḡ + L e``, for their mean ḡ, a factor L of their covariance, and a
standard Gaussian e, so the left side is a quadratic form in e.
"""

from typing import NamedTuple

from safebeam.band import Band
from safebeam.design.loading.group import Errors, new_group, read_beams, read_errors, scale_of
from safebeam.design.loading.links import Links, measure, new_links
from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import cholesky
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
from safebeam.numerics.tail_bound import Tail, tail_below_zero

# By how much rounding may move a gain: of ‖h‖ ‖w‖, and of ‖modes‖ ‖w‖ in single precision.
_DOUBLE, _SINGLE = 1e-14, 1e-6


class Verifier(NamedTuple):
    powers: Block  # (beams,) p
    factor: Block  # (beams, beams) L, for the user at hand
    mixed: Block  # (beams, beams) Lᴴ diag(p) L
    slips: Block  # (beams,) by how much rounding may have moved each |g|²
    Q: Block
    vectors: Block  # (2, beams)
    chain: Block  # (2, beams)


@lean_kernel
def new_verifier(arena: Indices, count: int) -> Verifier:
    return Verifier(
        reals(arena, count),
        complexes(arena, (count, count)),
        complexes(arena, (count, count)),
        reals(arena, count),
        complexes(arena, (count, count)),
        complexes(arena, (2, count)),
        reals(arena, (2, count)),
    )


@lean_kernel
def judge(arena: Indices, groups: Indices, band: Band, W: Complexes, bounds: Reals) -> None:
    """Fill `bounds` for the beams `W`, in these `groups` of subbands."""
    arena[0] = 0
    (group, errors), links = new_group(arena, band), new_links(arena, band)
    verifier = new_verifier(arena, len(band.noise))
    if len(groups):
        read_errors(band, errors)
    for index in range(len(groups)):
        rows = groups[index]
        for i in range(len(group.H)):
            verifier.powers[i], scale = 1.0, band.noise[i] ** -0.5
            group.scales[i] = scale_of(band, rows, i)
            for a in range(W.shape[1]):
                group.H[i, a] = scale * gather(band.H, rows, (i, a))
        read_beams(W, rows, links.beams)
        measure(group.H, errors, links)
        for i in range(len(group.H)):
            turn_to(i, group.H, errors, links, verifier)
            tail = outage(i, gather(band.sinr, rows, i), band.outage[i], errors, links, verifier)
            scatter(bounds, rows, i, tail.bound)


@lean_kernel
def turn_to(i: int, H: Block, errors: Errors, links: Links, verifier: Verifier) -> None:
    """Prepare for user i. Users must be taken in order, since white errors share one factor."""
    (powers, L, mixed, slips, _, _, _), (_, rank, n) = verifier, errors.modes.shape
    size = full(0.0)
    for a in range(n):
        size += abs2(H[i, a])
    reach = _DOUBLE * sqrt(size) + _SINGLE * errors.sizes[i] * sqrt(errors.scales[i])
    for k in range(len(L)):
        square = abs2(links.gains[k, i]) + links.covariances[i, k, k].real
        slip = reach * reach * links.gram[k, k].real
        slips[k] = 2 * sqrt(square * slip) + slip
    if i and not rank:
        return
    source = links.covariances[i] if rank else links.gram
    for a in range(len(L)):
        for b in range(a + 1):
            L[a, b] = source[a, b]
    cholesky(L, len(L))
    weighted = verifier.vectors[0]
    for a in range(len(L)):
        for k in range(a, len(L)):
            weighted[k] = powers[k] * conj(L[k, a])
        for b in range(0, a + 1, 2):  # two sums at a time share their loads
            c = min(b + 1, a)
            first = second = full(0j)
            for k in range(a, len(L)):
                first, second = fma(first, weighted[k], L[k, b]), fma(second, weighted[k], L[k, c])
            mixed[a, b], mixed[a, c] = first, second


@lean_kernel
def outage(
    i: int, sinr: Lanes, level: float, errors: Errors, links: Links, verifier: Verifier
) -> Tail:
    """For the user at hand. The bound is close where it is near `level`."""
    powers, L, mixed, slips, Q, vectors, chain = verifier
    variance = full(1.0) if errors.modes.size else errors.white[i] * errors.scales[i]  # not in L
    b, centre, spread, own = vectors[0], full(-1.0), sqrt(variance), powers[i] / sinr
    for k in range(len(L)):
        sign, weight = (own, own) if k == i else (-powers[k], powers[k])
        centre += sign * abs2(links.gains[k, i]) - weight * slips[k]
        signed = sign * spread * links.gains[k, i]
        b[k] = 0.0
        for a in range(k + 1):
            b[a] = fma(b[a], conj(L[k, a]), signed)
            Q[k, a] = -variance * mixed[k, a]
    for k in range(i + 1):
        left = (powers[i] + own) * variance * conj(L[i, k])
        for a in range(k + 1):
            Q[k, a] = fma(Q[k, a], left, L[i, a])
    bound, density, deviation = tail_below_zero(centre, b, Q, level, vectors[1], chain)
    return Tail(where(abs2(centre) >= 0, bound, 1.0), density, deviation)
