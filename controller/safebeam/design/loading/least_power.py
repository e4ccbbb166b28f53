"""`loading` and `soc` for groups of subbands: directions, powers, and the verifier's last word.

Loading powers on fixed directions until the outage itself is met follows Sohrabi and Davidson
(arXiv 1602.08394), and Medra, Huang and Davidson (arXiv 1710.09786).
"""

import math

from safebeam.band import Band
from safebeam.design.loading.directions import (
    Uplink,
    form_beams,
    link_among_users,
    mix,
    new_uplink,
    whiten,
)
from safebeam.design.loading.links import fill_covariance
from safebeam.design.loading.powers import Moments, deviations_needed, load, new_moments, record
from safebeam.design.loading.verifier import Verifier, new_verifier, verify
from safebeam.design.loading.workspace import (
    Beams,
    Group,
    LaneInputs,
    new_group,
    read,
    scale_beams,
    write,
)
from safebeam.numerics.arrays import Indices
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import log, mirror, products
from safebeam.numerics.lanes import (
    Mask,
    abs2,
    anywhere,
    full,
    gather,
    maximum,
    minimum,
    scatter,
    where,
)

AIM = 0.96  # of the outage target; nearer would more often take a second pass of the verifier
_SHORTFALL = 0.01  # of the target, at which the second pass aims; it doubles with each
_WORTHWHILE = 0.015  # the share of the power that another pass must stand to save
_TIGHTENING_PASSES, _MAX_PASSES = 3, 6  # after the first count, any safe answer will do
_ROUGH, _FINE, _EXACT = 0.1, 0.02, 1e-5  # tolerances of `load`, which converges quadratically
_SOC_ROUNDS = 4
_FIRST_LIFT = 4.0  # on the first uplink powers, since they settle faster from above
_BLIND_LIFT = 1.3  # on the targets, each time that directions admit no powers
_GUARD = 1.5  # times its covariance, against which a coloured error is guarded
_STEADY, _MAX_TURNS = 1.5, 7  # directions are found anew until no uplink power moves by this factor


@lean_kernel
def design(band: Band, groups: Indices, arena: Indices, request: LaneInputs, out: Beams) -> None:
    """Fill `out` for these `groups` of subbands. With none, this only measures the arena."""
    num_users, rank, n = band.modes.shape
    arena[0] = 0
    group, uplink = new_group(arena, num_users, n, rank), new_uplink(arena, num_users, n)
    moments, verifier = new_moments(arena, num_users), new_verifier(arena, num_users, n, rank)
    soc, whitened = math.isnan(request.cautions[0, 0]), request.covariances.size > 0
    for index in range(len(groups)):
        rows = groups[index]
        read(band, request.admitted, rows, group.H, group.present, group.sinr)
        for a in range(n):
            group.prices[a] = gather(request.prices, rows, a) if request.prices.size else full(1.0)
        _start_uplink(request, group, uplink)
        if soc:
            _balance_as_newton_starts(request, group, uplink)
        else:
            _balance_for_margins(band, request, group, uplink, moments)
        form_beams(group.H, n, whitened, uplink, group.links.beams)
        if whitened:
            products(group.links.beams, group.H, n, False, group.links.gains)
            products(group.links.beams, group.links.beams, n, True, group.links.gram)
        else:
            link_among_users(uplink, group.links)
        found = _load_powers(band, request, True, _EXACT if soc else _FINE, group, moments)
        for attempt in range(1 if soc else _MAX_PASSES):
            scale_beams(group, found, n, verifier.links.beams)
            verify(band, group.H, group.sinr, verifier)
            safe, again = _review(band, found, attempt, group, verifier, moments)
            write(verifier.links, verifier.outage, safe, attempt == 0, rows, out)
            if soc or not anywhere(again):
                break
            found = load(group.sinr, group.present, _FINE, again, moments, group.powers)
        _blame(group, moments, rows, out)


@lean_kernel
def _start_uplink(request: LaneInputs, group: Group, uplink: Uplink) -> None:
    """From the powers that the users would need alone."""
    products(group.H, group.H, len(group.prices), True, uplink.gram)
    mirror(uplink.gram)
    for k in range(len(group.H)):
        size = uplink.gram[k, k].real + request.variances[k]
        uplink.powers[k] = where(group.present[k] > 0, group.sinr[k] / size, 0.0)
        group.signals[k] = group.targets[k] = group.sinr[k]


@lean_kernel
def _balance_as_newton_starts(request: LaneInputs, group: Group, uplink: Uplink) -> None:
    """The directions of `soc`, which are the same on every engine."""
    alone, whitened = group.powers, request.covariances.size > 0
    for k in range(len(alone)):
        alone[k], uplink.guards[k] = uplink.powers[k], request.guards[k]
    for turn in range(_SOC_ROUNDS):
        for k in range(len(alone) if turn else 0):
            needed = maximum(group.sinr[k] / uplink.gains[k], alone[k])
            uplink.powers[k] = minimum(needed, 1e12 * alone[k] / group.sinr[k])
        if whitened:
            whiten(group.H, request.covariances, group.prices, uplink)
        mix(request.variances[: 0 if whitened else len(alone)], uplink)


@lean_kernel
def _balance_for_margins(
    band: Band, request: LaneInputs, group: Group, uplink: Uplink, moments: Moments
) -> None:
    """The directions that are best without errors, for the SINRs that the margins turn out to need.

    White errors change them no further. Coloured ones and prices are then taken out once.
    """
    powers, going = uplink.powers, full(1.0) > 0
    found = going
    for k in range(len(powers)):
        powers[k] *= _FIRST_LIFT
    mix(request.variances[:0], uplink)
    for turn in range(_MAX_TURNS):
        if turn:
            link_among_users(uplink, group.links)
            found = _load_powers(band, request, False, _ROUGH, group, moments)
            _raise_targets(going, found, group)
        moved = going & ~found if turn else going
        for k in range(len(powers)):
            changed = going & (group.present[k] > 0)
            new = where(changed, group.targets[k] / uplink.gains[k], powers[k])
            moved |= (new > _STEADY * powers[k]) | (powers[k] > _STEADY * new)
            powers[k] = new
        mix(request.variances[:0], uplink)
        going = moved
        if not anywhere(going):
            break
    if request.covariances.size:
        leaked = full(0.0)  # the share of the uplink's floor that errors make
        for k in range(len(powers)):
            leaked += _GUARD * powers[k] * request.variances[k]
        for k in range(len(powers)):
            powers[k], uplink.guards[k] = powers[k] / maximum(1 - leaked, 0.1), _GUARD
        whiten(group.H, request.covariances, group.prices, uplink)
        mix(request.variances[:0], uplink)


@lean_kernel
def _load_powers(
    band: Band, request: LaneInputs, final: bool, tolerance: float, group: Group, moments: Moments
) -> Mask:
    """Powers for the directions in `group.links`. Until they are `final`, errors count as white."""
    links, powers, rank = group.links, group.powers, band.modes.shape[1] if final else 0
    for k in range(len(powers)):
        powers[k] = where(group.present[k] > 0, group.signals[k] / abs2(links.gains[k, k]), 0.0)
    for i in range(len(powers)):
        variance = band.spread[i] ** 2 / band.noise[i] if final else request.variances[i]
        fill_covariance(band, i, variance, rank, links)
        record(i, links, moments)
        normal = request.cautions[i, 0]
        moments.cautions[i, 0] = (
            full(0.0)
            if math.isnan(normal)
            else deviations_needed(i, group.sinr[i], normal, powers, links, moments)
        )
        moments.cautions[i, 1] = request.cautions[i, 1]
        moments.cautions[i, 2] = request.cautions[i, 2]
    return load(group.sinr, group.present, tolerance, full(1.0) > 0, moments, powers)


@lean_kernel
def _raise_targets(going: Mask, found: Mask, group: Group) -> None:
    """To the SINRs that the loaded powers give without errors; by a guess where none were found."""
    powers, gains = group.powers, group.links.gains
    for i in range(len(powers)):
        signal, rest = powers[i] * abs2(gains[i, i]), full(1.0)
        for k in range(len(powers)):
            rest += powers[k] * abs2(gains[k, i]) * (0.0 if k == i else 1.0)
        target = where(found, signal / rest, _BLIND_LIFT * group.targets[i])
        group.targets[i] = where(going, minimum(target, 20 * group.sinr[i]), group.targets[i])
        group.signals[i] = where(going, signal, group.signals[i])


@lean_kernel
def _review(
    band: Band, found: Mask, attempt: int, group: Group, verifier: Verifier, moments: Moments
) -> tuple[Mask, Mask]:
    """The lanes that are safe, and those to load again. Each caution takes Newton's step."""
    safe, saving = found, full(0.0)
    for i in range(len(group.present)):
        outage, deviation = verifier.outage[i], verifier.deviation[i]
        present = group.present[i] > 0
        safe &= ~present | (outage <= band.outage[i])
        aim = band.outage[i] * (1 - _SHORTFALL * 2**attempt)
        reach = maximum(minimum(outage / (verifier.density[i] * deviation), 2.0), 1e-3)
        step = where(present, minimum(maximum(log(outage / aim + 1e-3) * reach, -0.5), 1.0), 0.0)
        moments.cautions[i, 0] += step
        saving -= step * deviation * (1 / len(group.present))
    loose = (saving > _WORTHWHILE) & (full(attempt + 1) < _TIGHTENING_PASSES)
    return safe, found & (~safe | loose)


@lean_kernel
def _blame(group: Group, moments: Moments, rows: Indices, out: Beams) -> None:
    powers = group.powers
    for i in range(len(powers)):
        own = moments.slopes[i, i] * powers[i]
        taken = own
        for k in range(len(powers)):
            taken -= moments.slopes[i, k] * powers[k]
        share = where(own > 0, minimum(taken / own, 1e6), 1e6)
        scatter(out.blame, rows, i, where(group.present[i] > 0, maximum(share, 1e-9), 0.0))
