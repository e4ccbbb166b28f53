"""`loading` and `soc` for groups of subbands: directions, powers, and the verifier's last word.

Loading powers on fixed directions until the outage itself is met follows Sohrabi and Davidson
(arXiv 1602.08394), and Medra, Huang and Davidson (arXiv 1710.09786).
"""

import math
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
from safebeam.design.loading.links import Links, measure, new_links
from safebeam.design.loading.powers import Moments, deviations_needed, load, new_moments, record
from safebeam.design.loading.verifier import Verifier, new_verifier, outage, turn_to
from safebeam.numerics import normal
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import log
from safebeam.numerics.lanes import (
    WIDTH,
    Block,
    Lanes,
    Mask,
    abs2,
    across,
    anywhere,
    full,
    maximum,
    minimum,
    reals,
    scatter,
    scratch,
    sqrt,
    where,
)

_AIM = 0.96  # of the outage target; nearer would more often take a second pass of the verifier
_SHORTFALL = 0.01  # of the target, at which the second pass aims; it doubles with each
_WORTHWHILE = 0.015  # the share of the power that another pass must stand to save
_TIGHTENING_PASSES, _MAX_PASSES = 3, 6  # after the first count, any safe answer will do
_FINE, _EXACT = 0.02, 1e-5  # tolerances of `load`, which converges quadratically
_SOC_ROUNDS = 4
_FIRST_LIFT = 4.0  # on the first uplink powers, since they settle faster from above
_STEADY, _MAX_TURNS = 1.08, 14  # directions are found anew until no λ moves by this factor
_MOST_LEAK = 10.0  # times the noise, from which leaks raise λ no further
_GUARD = 1.3  # times its covariance, against which an error is guarded; 0.8 to 1.5 differ little


class Demand(NamedTuple):
    """What a design needs besides its `Band`."""

    admitted: Flags  # (subbands, users)
    backoffs: Reals  # (users,) by which the band's targets exceed those that are verified
    prices: Reals  # (antennas,) of power; empty if all are equal
    soc: Reals  # (users, 2) Method III's coefficients; empty for `loading`


class Beams(NamedTuple):
    """A design for each subband. One that was not found has zeros for beams."""

    W: Complexes  # (subbands, antennas, users)
    outage: Reals  # (subbands, users) upper bounds; 1 without a beam
    powers: Reals  # (subbands, users)
    blame: Reals  # (subbands, users) how much each user burdens the rest; 0 if left out


class _Best(NamedTuple):
    """The last powers that were verified, and a trial's outage."""

    powers: Block
    outage: Block
    trial: Block


@lean_kernel
def design(arena: Indices, groups: Indices, band: Band, demand: Demand, out: Beams) -> None:
    """Fill `out` for these `groups` of subbands."""
    arena[0] = 0
    (num_subbands, count, n), soc = band.H.shape, len(demand.soc) > 0
    (group, errors), (uplink, floor) = new_group(arena, band), new_uplink(arena, band)
    links, moments = new_links(arena, band), new_moments(arena, count)
    verifier, depths = new_verifier(arena, count), scratch(arena, count, np.float64)
    best = _Best(reals(arena, count), reals(arena, count), reals(arena, count))
    some = scratch(arena, WIDTH, np.intp)
    if not len(groups):
        return
    read_errors(band, errors)
    for k in range(count):
        depths[k] = normal.deviations(_AIM * band.outage[k])
        floor.guards[k] = 1 - math.log(band.outage[k]) if soc else _GUARD
    shared = errors.modes.size > 0 or len(demand.prices) > 0
    if shared:
        sample(num_subbands, some)
        read(band, demand.admitted, some, group)
        match(group, floor, False, links, uplink)
        _start(group, errors, soc, uplink)
        if not soc:
            _balance(group, errors, depths, floor, False, uplink)
        for turn in range(_SOC_ROUNDS if soc else 1):
            if turn:
                match(group, floor, True, links, uplink)
                mix(errors, floor, True, uplink)
                _meet_targets(group, uplink)
            for k in range(count):
                floor.weights[k] = floor.guards[k] * _mean(uplink.powers[k])
            invert_floor(errors, demand.prices, floor)
    for index in range(len(groups)):
        rows, settled = groups[index], shared and num_subbands == 1
        read(band, demand.admitted, rows, group)
        match(group, floor, shared, links, uplink)
        if not settled:
            _start(group, errors, soc, uplink)
        if not soc:
            _balance(group, errors, depths, floor, shared, uplink)
        for turn in range(0 if not soc else 1 if settled else _SOC_ROUNDS):
            if turn:
                _meet_targets(group, uplink)
            mix(errors, floor, shared, uplink)
        form_beams(group, n, shared, uplink, links.beams)
        measure(group.H, errors, links)
        found = _load(demand, depths, group, links, moments, verifier.powers)
        _verify(band, demand, found, group, errors, links, moments, verifier, best)
        for k in range(count):
            scatter(
                out.powers,
                rows,
                k,
                where(best.powers[k] > 0, best.powers[k] * links.gram[k, k].real, 0.0),
            )
            scatter(out.outage, rows, k, best.outage[k])
            best.trial[k] = sqrt(best.powers[k])
        write_beams(links.beams, best.trial, rows, out.W)
        _blame(group, uplink, rows, out.blame)


@lean_kernel
def _mean(powers: Lanes) -> float:
    """A geometric one of those that are positive, which one deep fade cannot sway."""
    counted = (powers > 0) & (powers < math.inf)
    count = across(where(counted, 1.0, 0.0))
    return math.exp(across(where(counted, log(powers), 0.0)) / count) if count else 0.0


@lean_kernel
def _start(group: Group, errors: Errors, soc: bool, uplink: Uplink) -> None:
    """From the powers that the users would need alone."""
    for k in range(len(group.H)):
        alone = group.sinr[k] / (uplink.gram[k, k].real + errors.mean[k])
        uplink.powers[k] = where(group.present[k] > 0, alone * (1.0 if soc else _FIRST_LIFT), 0.0)
        uplink.alone[k] = uplink.powers[k]


@lean_kernel
def _meet_targets(group: Group, uplink: Uplink) -> None:
    """One round of `soc`, whose directions are the same on every engine."""
    for k in range(len(group.H)):
        needed = maximum(group.sinr[k] / uplink.gains[k], uplink.alone[k])
        uplink.powers[k] = minimum(needed, 1e12 * uplink.alone[k] / group.sinr[k])


@lean_kernel
def _balance(
    group: Group, errors: Errors, depths: Reals, floor: Floor, shared: bool, uplink: Uplink
) -> None:
    """The fixed point ``λ ← γ / gain``, with γ raised by what an error along the beam may take.

    A user's own error does not interfere with it.
    """
    powers, going = uplink.powers, full(1.0) > 0
    mix(errors, floor, shared, uplink)
    for _ in range(_MAX_TURNS):
        moved = going & ~going
        for k in range(len(powers)):
            level = uplink.ridge[k] * powers[k]
            gain = uplink.gains[k] * level  # over the noise alone
            error = errors.mean[k] * errors.scales[k]
            kept = maximum(1 - depths[k] * sqrt(0.5 * error / gain), 0.5)
            own = powers[k] * error * (0.0 if shared else floor.guards[k])
            new = group.sinr[k] * minimum(level - own, _MOST_LEAK) / (gain * kept * kept)
            new = where(going & (powers[k] > 0) & (new > 0) & (new < 1e300), new, powers[k])
            moved |= (new > _STEADY * powers[k]) | (powers[k] > _STEADY * new)
            uplink.alone[k] = new
        going = moved
        if not anywhere(going):
            break
        for k in range(len(powers)):
            powers[k] = where(going, uplink.alone[k], powers[k])
        mix(errors, floor, shared, uplink)


@lean_kernel
def _load(
    demand: Demand, depths: Reals, group: Group, links: Links, moments: Moments, powers: Block
) -> Mask:
    """First `powers` on the directions in `links`, and the lanes in which there are any."""
    soc, cautions = len(demand.soc) > 0, moments.cautions
    for k in range(len(powers)):
        powers[k] = where(group.present[k] > 0, 2 * group.sinr[k] / abs2(links.gains[k, k]), 0.0)
    for i in range(len(powers)):
        record(i, links, moments)
        if soc:
            cautions[i, 0], cautions[i, 1], cautions[i, 2] = 0.0, demand.soc[i, 0], demand.soc[i, 1]
        else:
            cautions[i, 0] = deviations_needed(i, group.sinr[i], depths[i], powers, links, moments)
            cautions[i, 1] = cautions[i, 2] = 0.0
    return load(group.sinr, group.present, _EXACT if soc else _FINE, full(1.0) > 0, moments, powers)


@lean_kernel
def _verify(
    band: Band,
    demand: Demand,
    found: Mask,
    group: Group,
    errors: Errors,
    links: Links,
    moments: Moments,
    verifier: Verifier,
    best: _Best,
) -> None:
    """Keep the powers that are safe. Each caution takes Newton's step, and they are loaded again.

    A user with a back-off is meant to be under its target, so its caution only ever rises.
    """
    powers = verifier.powers
    for i in range(len(powers)):
        best.powers[i], best.outage[i] = 0.0, 1.0
    for attempt in range(_MAX_PASSES):
        if not anywhere(found):
            break
        safe, saving = found, full(0.0)
        for i in range(len(powers)):
            level, backoff, present = band.outage[i], demand.backoffs[i], group.present[i] > 0
            turn_to(i, group.H, errors, links, verifier)
            tail = outage(i, group.sinr[i] / backoff, level, errors, links, verifier)
            best.trial[i] = where(present, tail.bound, 1.0)
            safe &= ~present | (tail.bound <= level)
            aim = level * (1 - _SHORTFALL * 2**attempt)
            reach = maximum(minimum(tail.bound / (tail.density * tail.deviation), 2.0), 1e-3)
            step = maximum(log(tail.bound / aim + 1e-3) * reach, 0.0 if backoff > 1 else -0.5)
            step = where(present, minimum(step, 1.0), 0.0)
            moments.cautions[i, 0] += step
            saving -= step * tail.deviation * (1 / len(powers))
        for i in range(len(powers)):
            best.powers[i] = where(safe, powers[i], best.powers[i])
            best.outage[i] = where(safe, best.trial[i], best.outage[i])
        loose = (saving > _WORTHWHILE) & (full(attempt + 1) < _TIGHTENING_PASSES)
        again = found & (~safe | loose)
        if len(demand.soc) or not anywhere(again):
            break
        found = load(group.sinr, group.present, _FINE, again, moments, powers)


@lean_kernel
def _blame(group: Group, uplink: Uplink, rows: Indices, blame: Reals) -> None:
    """A user's own uplink power, and as much of the others' as its leaving would save."""
    powers, X = uplink.powers, uplink.mixing
    for j in range(len(powers)):
        saved = full(0.0)
        for i in range(len(powers)):
            saved += powers[i] * abs2(X[i, j]) / (X[i, i].real * X[j, j].real)
        scatter(
            blame, rows, j, where(group.present[j] > 0, maximum(minimum(saved, 1e300), 1e-300), 0.0)
        )
