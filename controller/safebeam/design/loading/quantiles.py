"""The highest SINR that given beams can promise, on lanes. Only the verifier's bound is evidence.

The first three moments of a user's margin place the quantile, and Newton's method on the verified
outage moves it where that guess is wrong.
"""

from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.design.loading.group import Errors, new_group, read, read_beams, read_errors
from safebeam.design.loading.links import Links, measure, new_links
from safebeam.design.loading.powers import (
    Moments,
    deviations_needed,
    linearise,
    new_moments,
    record,
)
from safebeam.design.loading.verifier import Verifier, new_verifier, outage, turn_to
from safebeam.numerics import normal
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import exp, log
from safebeam.numerics.lanes import (
    Block,
    Lanes,
    Mask,
    anywhere,
    full,
    maximum,
    minimum,
    scatter,
    scratch,
    where,
)

_AIM = 0.92  # of the outage target; nearer would more often take a second pass of the verifier
_CLOSE = 0.75  # of the target, from which an SINR is not worth raising
_MAX_PASSES = 6
_HIGHEST = 1e10


class Caution(NamedTuple):
    """How far each user's promise stays under its quantile."""

    backoffs: Reals  # as a factor
    deviations: Reals  # and in so many deviations of ln SINR, besides
    steadiest: Reals  # the least that one of those counts as


class Quantiles(NamedTuple):
    """All (subbands, users)."""

    sinr: Reals  # 0 where none was found
    outage: Reals  # a bound at that SINR, within the target; 1 where none was found
    deviation: Reals  # of ln SINR, roughly


@lean_kernel
def search(
    arena: Indices,
    groups: Indices,
    band: Band,
    eligible: Flags,
    W: Complexes,
    caution: Caution,
    out: Quantiles,
) -> None:
    """Fill `out` for these `groups` of subbands. `band.sinr` plays no part."""
    arena[0] = 0
    (group, errors), links, count = new_group(arena, band), new_links(arena, band), W.shape[2]
    moments, verifier = new_moments(arena, count), new_verifier(arena, count)
    depths = scratch(arena, count, np.float64)
    if not len(groups):
        return
    read_errors(band, errors)
    for i in range(count):
        depths[i], verifier.powers[i] = normal.deviations(_AIM * band.outage[i]), 1.0
    for index in range(len(groups)):
        rows = groups[index]
        read(band, eligible, rows, group)
        read_beams(W, rows, links.beams)
        measure(group.H, errors, links)
        for i in range(count):
            sinr, deviation, rest = _guess(i, depths[i], links, moments, verifier.powers)
            counted = maximum(deviation, caution.steadiest[i])
            sinr *= exp(-caution.deviations[i] * counted) / caution.backoffs[i]
            wanted = (group.present[i] > 0) & (links.gram[i, i].real > 0)
            exact = caution.backoffs[i] == 1 and caution.deviations[i] == 0
            turn_to(i, group.H, errors, links, verifier)
            sinr, bound = _settle(
                i, sinr, rest, wanted, band.outage[i], exact, errors, links, verifier
            )
            scatter(out.sinr, rows, i, sinr)
            scatter(out.outage, rows, i, bound)
            scatter(out.deviation, rows, i, where(wanted, deviation, 0.0))


@lean_kernel
def _guess(
    i: int, depth: float, links: Links, moments: Moments, ones: Block
) -> tuple[Lanes, Lanes, Lanes]:
    """The SINR at `depth`, the deviation of its logarithm, and the noise and interference there.

    The margin is homogeneous in the powers, so its slopes balance the signal against the rest.
    """
    record(i, links, moments)
    everywhere, rest = full(1.0) > 0, full(1.0)
    for k in range(len(ones)):
        rest += moments.means[i, k] * (0.0 if k == i else 1.0)
    sinr = usual = minimum(maximum(moments.means[i, i] / rest, 1 / _HIGHEST), _HIGHEST)
    moments.cautions[i, 1] = moments.cautions[i, 2] = 0.0
    for _ in range(3):
        moments.cautions[i, 0] = deviations_needed(i, sinr, depth, ones, links, moments)
        linearise(i, sinr, everywhere, ones, moments, everywhere)
        rest = full(1.0)
        for k in range(len(ones)):
            rest -= moments.slopes[i, k] * (0.0 if k == i else 1.0)
        rest = maximum(rest, 1.0)
        sinr = minimum(sinr * maximum(moments.slopes[i, i] / rest, 0.1), _HIGHEST)
    return sinr, maximum(log(usual / sinr) / max(depth, 0.5), 0.0), rest


@lean_kernel
def _settle(
    i: int,
    sinr: Lanes,
    rest: Lanes,
    going: Mask,
    level: float,
    exact: bool,
    errors: Errors,
    links: Links,
    verifier: Verifier,
) -> tuple[Lanes, Lanes]:
    """A safe SINR and its outage. One that is safe already is raised only if it must be `exact`.

    At the edge of outage the signal over γ equals `rest`, which is so the margin's slope in ln γ.
    """
    best, least = full(0.0), full(1.0)
    for attempt in range(_MAX_PASSES):
        if not anywhere(going):
            break
        tail = outage(i, sinr, level, errors, links, verifier)
        better = going & (tail.bound <= level) & (sinr > best)
        best, least = where(better, sinr, best), where(better, tail.bound, least)
        going &= (best <= 0) | (least < (_CLOSE * level if exact and attempt < 2 else 0.0))
        excess = log(tail.bound / (level * _AIM ** (1 + attempt * attempt)) + 1e-3)
        reach = minimum(tail.bound / maximum(tail.density, 1e-300), tail.deviation) / rest
        step = minimum(maximum(excess * reach, -0.5), 3.0)
        sinr = minimum(sinr * exp(-step) * (1 - 1e-9), _HIGHEST)
    return best, least
