"""Beams that spend the power, on lanes: MMSE directions that allow for errors, and who gets one.

Each subband has an equal part of the power, and its users share that by priority. The same powers
in the dual uplink give the directions, and a rough SINR by which to choose the users.
"""

from typing import NamedTuple

from safebeam.band import Band
from safebeam.design.loading.directions import (
    Uplink,
    form_beams,
    invert_floor,
    match,
    mix,
    new_uplink,
)
from safebeam.design.loading.group import Group, new_group, read, read_errors, write_beams
from safebeam.design.loading.links import new_links
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import log
from safebeam.numerics.lanes import Lanes, abs2, anywhere, full, maximum, sqrt, where


class Sharing(NamedTuple):
    eligible: Flags  # (subbands, users)
    power: float  # of each subband
    priority: Reals  # (users,) by which that is shared
    weights: Reals  # (users,) on their rates
    prices: Reals  # (antennas,) of power; empty if all are equal


@lean_kernel
def spread(arena: Indices, groups: Indices, band: Band, sharing: Sharing, W: Complexes) -> None:
    """Fill `W` for these `groups` of subbands."""
    arena[0] = 0
    (group, errors), (uplink, floor) = new_group(arena, band), new_uplink(arena, band)
    links, (_, count, n) = new_links(arena, band), band.H.shape
    if not len(groups):
        return
    read_errors(band, errors)
    total = 0.0
    for k in range(count):
        floor.guards[k], floor.weights[k] = 1.0, 0.0
        for s in range(len(W)):
            floor.weights[k] += sharing.eligible[s, k] * sharing.priority[k]
        total += floor.weights[k]
    shared = errors.modes.size > 0 or len(sharing.prices) > 0
    if shared:
        for k in range(count):
            floor.weights[k] *= sharing.power / total
        invert_floor(errors, sharing.prices, floor)
    for index in range(len(groups)):
        read(band, sharing.eligible, groups[index], group)
        match(group, floor, shared, links, uplink)
        while True:
            _share(sharing, group, uplink)
            mix(errors, floor, shared, uplink)
            if not _drop_one(sharing, group, uplink):
                break
        form_beams(group, n, shared, uplink, links.beams)
        for k in range(count):
            size = full(0.0)
            for a in range(n):
                size += abs2(links.beams[k, a])
            links.sizes[k] = where(size > 0, sqrt(uplink.powers[k] / size), 0.0)
        write_beams(links.beams, links.sizes, groups[index], W)


@lean_kernel
def _share(sharing: Sharing, group: Group, uplink: Uplink) -> None:
    total = full(1e-300)
    for k, priority in enumerate(sharing.priority):
        total += priority * group.present[k]
    for k, priority in enumerate(sharing.priority):
        uplink.powers[k] = priority * group.present[k] / total * sharing.power


@lean_kernel
def _drop_one(sharing: Sharing, group: Group, uplink: Uplink) -> bool:
    """Leave out the user whose leaving most raises the weighted sum of rates, if any does.

    User i's mean square error is ``1 / (1 + SINR) = ridge_i X_ii``, and without user j, ``X_ii``
    falls by ``|X_ij|² / X_jj``. The last user always stays.
    """
    powers, X = uplink.powers, uplink.mixing
    best, dropped = full(0.0), full(-1.0)
    for i, weight in enumerate(sharing.weights):
        best += weight * _rate(powers[i] * uplink.gains[i], i, group)
    for j in range(len(powers)):
        rest, inverse, after = 1 - powers[j] / sharing.power, 1 / X[j, j].real, full(0.0)
        for i, weight in enumerate(sharing.weights):
            if i != j:
                error = maximum(uplink.ridge[i] * (X[i, i].real - abs2(X[i, j]) * inverse), 1e-12)
                after += weight * _rate((1 - error) / (error * rest), i, group)
        better = (powers[j] > 0) & (rest > 1e-9) & (after >= best)
        best, dropped = where(better, after, best), where(better, j, dropped)
    for j in range(len(powers)):
        group.present[j] = where(abs2(dropped - j) > 0, group.present[j], 0.0)
    return bool(anywhere(dropped >= 0))


@lean_kernel
def _rate(sinr: Lanes, i: int, group: Group) -> Lanes:
    return where((group.present[i] > 0) & (sinr >= group.sinr[i]), log(1 + sinr), 0.0)
