"""A group of subbands in lanes, and the users' errors, all over the root of each user's noise."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, Singles
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lanes import (
    Block,
    Lanes,
    abs2,
    complexes,
    conj,
    full,
    gather,
    reals,
    scatter,
    scratch,
    where,
)
from safebeam.numerics.linalg import energy_of


class Group(NamedTuple):
    H: Block  # (users, antennas) zero for a user that is left out
    present: Block  # (users,) 1, or 0 for such a user
    sinr: Block  # (users,) the targets
    scales: Block  # (users,) on their errors' variances


class Errors(NamedTuple):
    """They are the same in every subband, but for their scales."""

    white: Reals  # (users,) variances
    mean: Reals  # (users,) the variance of an entry, with the modes
    sizes: Reals  # (users,) the norm of all modes together
    modes: Singles  # (users, rank, antennas) over that
    ranks: Indices  # (users,) after so many, all modes are zero
    scales: Block  # the group's
    typical: Reals  # (users,) their mean over the band


@lean_kernel
def new_group(arena: Indices, band: Band) -> tuple[Group, Errors]:
    count, _, n = band.modes.shape
    scales = reals(arena, count)
    group = Group(complexes(arena, (count, n)), reals(arena, count), reals(arena, count), scales)
    each = scratch(arena, (4, count), np.float64)
    modes = scratch(arena, band.modes.shape, np.complex64)
    ranks = scratch(arena, count, np.intp)
    return group, Errors(each[0], each[1], each[2], modes, ranks, scales, each[3])


@lean_kernel
def read_errors(band: Band, errors: Errors) -> None:
    num_users, rank, n = band.modes.shape
    for i in range(num_users):
        coloured, errors.ranks[i], errors.typical[i] = 0.0, 0, band.scales.size == 0
        for s in range(len(band.scales)):
            errors.typical[i] += band.scales[s, i] / len(band.scales)
        for m in range(rank):
            power = energy_of(band.modes[i, m])
            if power > 0:
                coloured, errors.ranks[i] = coloured + power, m + 1
        errors.white[i] = band.spread[i] ** 2 / band.noise[i]
        errors.mean[i] = errors.white[i] + coloured / (n * band.noise[i])
        errors.sizes[i], scale = math.sqrt(coloured / band.noise[i]), 1 / math.sqrt(coloured)
        for m in range(errors.ranks[i]):
            for a in range(n):
                errors.modes[i, m, a] = scale * band.modes[i, m, a]


@lean_kernel
def read(band: Band, admitted: Flags, rows: Indices, group: Group) -> None:
    """The subbands `rows`. A user with a zero or non-finite row is left out."""
    H, n = group.H, band.H.shape[2]
    for i in range(len(H)):
        scale, size = 1 / math.sqrt(band.noise[i]), full(0.0)
        for a in range(n):
            H[i, a] = scale * gather(band.H, rows, (i, a))
            size += abs2(H[i, a])
        present = (gather(admitted, rows, i) > 0) & (size > 0) & (size < 1e300)
        for a in range(n):
            H[i, a] = where(present, H[i, a], 0.0)
        group.present[i], group.sinr[i] = where(present, 1.0, 0.0), gather(band.sinr, rows, i)
        group.scales[i] = scale_of(band, rows, i)


@lean_kernel
def scale_of(band: Band, rows: Indices, i: int) -> Lanes:
    return gather(band.scales, rows, i) if band.scales.size else full(1.0)


@lean_kernel
def sample(num_subbands: int, rows: Indices) -> None:
    """A group of subbands that is spread over the band."""
    for lane in range(len(rows)):
        rows[lane] = (2 * lane + 1) * num_subbands // (2 * len(rows))


@lean_kernel
def read_beams(W: Complexes, rows: Indices, beams: Block) -> None:
    for a in range(W.shape[1]):
        for k in range(len(beams)):
            beams[k, a] = conj(gather(W, rows, (a, k)))


@lean_kernel
def write_beams(beams: Block, amplitudes: Block, rows: Indices, W: Complexes) -> None:
    for a in range(W.shape[1]):
        for k in range(len(beams)):
            scaled = where(amplitudes[k] > 0, amplitudes[k] * conj(beams[k, a]), 0.0)
            scatter(W, rows, (a, k), scaled)
