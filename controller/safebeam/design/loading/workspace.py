"""The memory in which one group of subbands is designed, and the ways into it and out of it."""

import math
from typing import NamedTuple

from safebeam.band import Band
from safebeam.design.loading.links import Links, new_links
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lanes import (
    Block,
    Mask,
    abs2,
    complexes,
    conj,
    full,
    gather,
    reals,
    scatter,
    sqrt,
    where,
)


class LaneInputs(NamedTuple):
    """What a design needs besides its `Band`."""

    admitted: Flags  # (subbands, users)
    prices: Reals  # (subbands, antennas) of power; no rows where all are equal
    cautions: Reals  # (users, 3) as in `Moments`. The first is a Gaussian's, or NaN for Method III
    variances: Reals  # (users,) the mean over the antennas, over the noise
    guards: Reals  # (users,) as in `Uplink`, for the first directions
    covariances: Complexes  # (antennas, antennas, users) over the noise; empty if not needed


class Beams(NamedTuple):
    """A design for each subband. One that was not found has zeros for beams."""

    W: Complexes  # (subbands, antennas, users)
    outage: Reals  # (subbands, users) upper bounds; 1 without a beam
    powers: Reals  # (subbands, users)
    blame: Reals  # (subbands, users) the share of its signal that interference takes; 0 if left out


class Group(NamedTuple):
    H: Block  # (users, antennas) over the root of the noise; zero for a user that is left out
    present: Block  # (users,) 1, or 0 for such a user
    sinr: Block  # (users,)
    prices: Block  # (antennas,)
    powers: Block  # (users,) of `links.beams`, which have no set length
    signals: Block  # (users,) the power that each is expected to need on its mean gain
    targets: Block  # (users,) the SINR that each is expected to need without errors
    links: Links


@lean_kernel
def new_group(arena: Indices, num_users: int, num_antennas: int, rank: int) -> Group:
    return Group(
        complexes(arena, (num_users, num_antennas)),
        reals(arena, num_users),
        reals(arena, num_users),
        reals(arena, num_antennas),
        reals(arena, num_users),
        reals(arena, num_users),
        reals(arena, num_users),
        new_links(arena, num_users, num_antennas, rank),
    )


@lean_kernel
def read(band: Band, admitted: Flags, rows: Indices, H: Block, flags: Block, sinr: Block) -> None:
    """Fill a `Group`'s first three blocks. A user with a zero or non-finite row is left out."""
    n = band.H.shape[2]
    for i in range(len(H)):
        scale, size = 1 / math.sqrt(band.noise[i]), full(0.0)
        for a in range(n):
            H[i, a] = scale * gather(band.H, rows, (i, a))
            size += abs2(H[i, a])
        present = (gather(admitted, rows, i) > 0) & (size > 0) & (size < math.inf)
        for a in range(n):
            H[i, a] = where(present, H[i, a], 0.0)
        flags[i], sinr[i] = where(present, 1.0, 0.0), gather(band.sinr, rows, i)


@lean_kernel
def scale_beams(group: Group, found: Mask, n: int, beams: Block) -> None:
    for k in range(len(beams)):
        amplitude = where(found, sqrt(group.powers[k]), 0.0)
        for a in range(n):
            beams[k, a] = amplitude * group.links.beams[k, a]


@lean_kernel
def write(links: Links, outage: Block, safe: Mask, first: bool, rows: Indices, out: Beams) -> None:
    """Store the lanes that are `safe`. The others stay, or have no beams if this is the `first`."""
    for k in range(len(outage)):
        power = links.gram[k, k].real
        old_power = full(0.0) if first else gather(out.powers, rows, k)
        old_outage = full(1.0) if first else gather(out.outage, rows, k)
        scatter(out.powers, rows, k, where(safe, power, old_power))
        scatter(out.outage, rows, k, where(safe, outage[k], old_outage))
        for a in range(out.W.shape[1]):
            old = full(0j) if first else gather(out.W, rows, (a, k))
            scatter(out.W, rows, (a, k), where(safe, conj(links.beams[k, a]), old))
