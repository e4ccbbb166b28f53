"""Beams that spend the power for the most weighted rate, on lanes, under the forecast's error.

It is one round of robust WMMSE (Lu, Gao, Zhong, Xiao and Meng, arXiv 1709.04092). Let G_ik be the
mean power that a unit of beam k brings to user i, error included. User i receives
``t_i = 1 + Σ G_ik p_k``, of which r_i is not its own. At a maximum of ``Σ w_i ln(t_i / r_i)``, the
directions are the MMSE ones for uplink powers ``λ_i = w_i (1/r_i - 1/t_i)``, and each power's gain
equals its cost:

    w_k G_kk / t_k = Σ_{i≠k} λ_i G_ik + Σ_i λ_i / P

A sample of the subbands gives the band's λ, and what leaks through each error. Each subband then
has an equal part P of the power, drops the users that cost more than they gain, and solves that.
"""

from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.design.loading.directions import (
    Floor,
    Uplink,
    form_beams,
    invert_floor,
    match,
    mix,
    new_uplink,
)
from safebeam.design.loading.group import (
    Errors,
    Group,
    new_group,
    read,
    read_errors,
    sample,
    write_beams,
)
from safebeam.design.loading.links import Links, new_links
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import log, to_singles, transform
from safebeam.numerics.lanes import (
    WIDTH,
    Block,
    Lanes,
    abs2,
    across,
    anywhere,
    conj,
    fma,
    full,
    maximum,
    reals,
    scratch,
    sqrt,
    where,
)

_ROUNDS = 6  # of the powers; three carry up to 1% less
_LEAST = 1e-3  # of the power, which a user keeps


class Sharing(NamedTuple):
    eligible: Flags  # (subbands, users)
    power: float  # of each subband
    weights: Reals  # (users,) on their rates
    worths: Reals  # (users,) the share of a mean SINR that a rate can rest on
    prices: Reals  # (antennas,) of power; empty if all are equal
    together: bool  # whether every subband must serve all of its users


class _Downlink(NamedTuple):
    leaks: Reals  # (users, beams) the part of G that is error, for a unit of its scale
    duals: Reals  # (users,) the band's λ
    gains: Block  # (users, beams) G
    powers: Block  # (beams,) p
    gained: Reals  # (users,) the power of the error along a row, over the row's own
    along: Reals  # (rank,) memory for one user
    costs: Block  # (2, users) λ, and w / t


@lean_kernel
def spread(arena: Indices, groups: Indices, band: Band, sharing: Sharing, W: Complexes) -> None:
    """Fill `W` for these `groups` of subbands."""
    arena[0] = 0
    (group, errors), (uplink, floor) = new_group(arena, band), new_uplink(arena, band)
    links, some, (_, count, n) = (
        new_links(arena, band),
        scratch(arena, WIDTH, np.intp),
        band.H.shape,
    )
    down = _Downlink(
        scratch(arena, (count, count), np.float64),
        scratch(arena, count, np.float64),
        reals(arena, (count, count)),
        reals(arena, count),
        scratch(arena, count, np.float64),
        scratch(arena, band.modes.shape[1], np.float64),
        reals(arena, (2, count)),
    )
    if not len(groups):
        return
    read_errors(band, errors)
    floor.guards[:], down.duals[:], shared = 1.0, 1.0, False
    sample(len(W), some)
    for index in range(-1, len(groups)):
        read(band, sharing.eligible, some if index < 0 else groups[index], group)
        if index < 0:
            _split_errors(group, errors, down)
        for k in range(count):
            size = sqrt(1 + down.gained[k] * group.scales[k])
            for a in range(n):
                group.H[k, a] *= size
        match(group, floor, shared, links, uplink)
        while True:
            _share(down.duals, sharing.power, group, uplink.powers)
            mix(errors, floor, shared, uplink)
            if index < 0 or sharing.together or not _drop_one(sharing, group, uplink):
                break
        form_beams(group, n, shared, uplink, links.beams)
        if index < 0:
            _find_leaks(errors, links, down.leaks)
        _find_gains(sharing.worths, group, n, links, uplink, down)
        _allot(sharing, group, 0 if index < 0 else _ROUNDS, down)
        if index < 0:
            shared = errors.modes.size > 0 or len(sharing.prices) > 0
            _find_duals(sharing, group, floor, down)
            if shared:
                invert_floor(errors, sharing.prices, floor)
        else:
            for k in range(count):
                links.sizes[k] = sqrt(down.powers[k] * links.sizes[k])
            write_beams(links.beams, links.sizes, groups[index], W)


@lean_kernel
def _split_errors(group: Group, errors: Errors, down: _Downlink) -> None:
    """An error along a user's own row only scales it, so its beam gains from that, and the nulls of
    the others hold. On average over the band, move that part out of the error and into the row.
    """
    for i, rank in enumerate(errors.ranks):
        modes, power, parallel = errors.modes[i], 1e-300, 0.0
        for a in range(modes.shape[1]):
            power += across(abs2(group.H[i, a]))
        for m in range(rank):
            total = full(0j)
            for a in range(modes.shape[1]):
                total = fma(total, group.H[i, a], conj(full(modes[m, a])))
            down.along[m] = across(abs2(total)) / power
            parallel += down.along[m]
        for m in range(rank):
            size = 1e-30
            for value in modes[m]:
                size += value.real**2 + value.imag**2
            kept = max(1 - parallel * down.along[m] / size**2, 0.0) ** 0.5
            for a in range(modes.shape[1]):
                modes[m, a] *= kept
        parallel *= errors.sizes[i] ** 2
        down.gained[i] = parallel * across(group.present[i]) / power
        errors.mean[i] -= parallel / modes.shape[1]


@lean_kernel
def _share(shares: Reals, power: float, group: Group, out: Block) -> None:
    total = full(1e-300)
    for k, share in enumerate(shares):
        total += share * group.present[k]
    for k, share in enumerate(shares):
        out[k] = share * group.present[k] / total * power


@lean_kernel
def _find_leaks(errors: Errors, links: Links, leaks: Reals) -> None:
    to_singles(links.beams, errors.modes.shape[2], links.units, links.sizes)
    for k in range(len(leaks)):
        links.sizes[k] = where(links.sizes[k] > 0, 1.0, 0.0)
    for i, rank in enumerate(errors.ranks):
        transform(links.units, links.sizes, errors.sizes[i], errors.modes[i, :rank], links.along)
        for k in range(len(leaks)):
            total = full(0.0)
            for m in range(rank):
                total += abs2(links.along[k, m])
            leaks[i, k] = errors.white[i] + across(total) / max(across(links.sizes[k]), 1.0)


@lean_kernel
def _find_gains(
    worths: Reals, group: Group, n: int, links: Links, uplink: Uplink, down: _Downlink
) -> None:
    """Beam k reaches user i with ``δ_ik - X_ki ridge_i``. Its size becomes one over its power."""
    for k in range(len(down.powers)):
        size = full(0.0)
        for a in range(n):
            size += abs2(links.beams[k, a])
        links.sizes[k] = where((size > 0) & (group.present[k] > 0), 1 / size, 0.0)
        for i in range(len(down.powers)):
            gain = abs2(1.0 * (i == k) - uplink.mixing[k, i] * uplink.ridge[i]) * links.sizes[k]
            down.gains[i, k] = (gain + down.leaks[i, k] * group.scales[i]) * group.present[i]
        down.gains[k, k] *= worths[k]


@lean_kernel
def _allot(sharing: Sharing, group: Group, rounds: int, down: _Downlink) -> None:
    """From equal powers, scale each by its gain over its cost, so many times. Then find λ."""
    G, powers, costs, total = down.gains, down.powers, down.costs, full(1e-300)
    for k in range(len(G)):
        powers[k], total = group.present[k], total + group.present[k]
    for turn in range(rounds + 1):
        price, scale = full(1e-300), sharing.power / total
        for k in range(len(G)):
            powers[k] *= scale
        for i, weight in enumerate(sharing.weights):
            rest = full(1.0)
            for k in range(len(G)):
                rest += G[i, k] * powers[k] * (0.0 if i == k else 1.0)
            costs[1, i] = weight / (rest + G[i, i] * powers[i])
            costs[0, i] = costs[1, i] * G[i, i] * powers[i] / rest
            price += costs[0, i] * (1 / sharing.power)
        total = full(1e-300)
        for k in range(len(G) if turn < rounds else 0):
            cost = price
            for i in range(len(G)):
                cost += costs[0, i] * G[i, k] * (0.0 if i == k else 1.0)
            least = _LEAST * sharing.power * group.present[k]
            powers[k] = maximum(powers[k] * costs[1, k] * G[k, k] / cost, least)
            total += powers[k]


@lean_kernel
def _find_duals(sharing: Sharing, group: Group, floor: Floor, down: _Downlink) -> None:
    total = full(1e-300)
    for k in range(len(down.duals)):
        total += down.costs[0, k]
    lanes = max(across(where(total > 1e-300, 1.0, 0.0)), 1.0)
    for k in range(len(down.duals)):
        share, present = across(down.costs[0, k] / total), across(group.present[k])
        down.duals[k] = max(share / present, _LEAST) if present else 1 / len(down.duals)
        floor.weights[k] = sharing.power * share / lanes


@lean_kernel
def _drop_one(sharing: Sharing, group: Group, uplink: Uplink) -> bool:
    """Leave out the user whose leaving most raises the weighted sum of rates, if any does.

    User i's mean square error is ``1 / (1 + SINR) = ridge_i X_ii``, and without user j, ``X_ii``
    falls by ``|X_ij|² / X_jj``. The last user always stays.
    """
    powers, X = uplink.powers, uplink.mixing
    best, dropped = full(0.0), full(-1.0)
    for i, weight in enumerate(sharing.weights):
        best += weight * _rate(sharing.worths[i] * powers[i] * uplink.gains[i], i, group)
    for j in range(len(powers)):
        rest, inverse, after = 1 - powers[j] / sharing.power, 1 / X[j, j].real, full(0.0)
        for i, weight in enumerate(sharing.weights):
            if i != j:
                error = maximum(uplink.ridge[i] * (X[i, i].real - abs2(X[i, j]) * inverse), 1e-12)
                after += weight * _rate(sharing.worths[i] * (1 - error) / (error * rest), i, group)
        better = (powers[j] > 0) & (rest > 1e-9) & (after >= best)
        best, dropped = where(better, after, best), where(better, j, dropped)
    for j in range(len(powers)):
        group.present[j] = where(abs2(dropped - j) > 0, group.present[j], 0.0)
    return bool(anywhere(dropped >= 0))


@lean_kernel
def _rate(sinr: Lanes, i: int, group: Group) -> Lanes:
    return where((group.present[i] > 0) & (sinr >= group.sinr[i]), log(1 + sinr), 0.0)
