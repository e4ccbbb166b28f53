"""Choosing a slot's layers from a pool of users, before any of them is forecast.

A user is known here by the power g that can be predicted of its row, the power e that cannot, and
its newest rows in a few subbands, whose squared correlation with another's is ρ. With a power p for
each layer, and beams that null the others, its SINR is about

    p g Π (1 - ρ)  /  (noise + p e Σ ρ)

Users join one at a time, for as long as the weighted sum of their rates grows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safebeam.control.decision import Decision, nobody_known
from safebeam.control.fairness import best_rate, rate_weight
from safebeam.forecast.predict.part import Statement
from safebeam.forecast.predict.rough import foreseeable
from safebeam.forecast.predict.window import Window
from safebeam.forecast.state import Parts, User, Users, track_at
from safebeam.numerics.arrays import Indices, Reals, Singles
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lanes import scratch
from safebeam.solution import Reason

_SHORTLIST = 4  # users for each layer, the best alone, among which the choice is made
_SAMPLES = 8  # subbands
_LEAK = 0.25  # on e Σ ρ, since beams also avoid each other's errors; 0.1 to 0.3 carry the same
_ROOM = 0.02  # on a rate beyond the highest that can be used, which only breaks ties
_MOST_REACH, _MEMORY = 4.0, 16  # and the decisions over which that is usual
_HOPE = 3e-6  # on each reach at each decision, so that a user who keeps failing is tried in 2%
_LEARNING, _NOT_ADMITTED = int(Reason.LEARNING), int(Reason.NOT_ADMITTED)


class Offer(NamedTuple):
    """What a slot has for a pool. Arrays are (users,)."""

    layers: int
    power: float  # of a subband; infinite without a cap
    noise: Reals
    least: Reals  # the SINR that is worth serving
    highest: Reals  # the SINR beyond which a user gains nothing
    weights: Reals  # the caller's own, or else the priorities
    fair: bool  # whether each is divided by the user's usual rate
    one_rate: bool  # whether a terminal's layers all get the lowest of theirs


class Choice(NamedTuple):
    """Arrays are (users,)."""

    rates: Reals  # that those who are chosen should get; 0 for the rest
    reasons: Indices  # why a user has no promise if it is not chosen


class _Shortlist(NamedTuple):
    rows: Indices  # (users,) of the pool
    terminals: Indices
    terms: Reals  # (6, users)
    samples: Singles  # (users, subbands, antennas) of unit size
    alike: Reals  # (layers, users) ρ, with each user that has joined
    order: Indices  # (users,) those that have joined come first


# Of `terms`: g and e over the noise, the weight, the rate, Π (1 - ρ), and Σ ρ.
_KNOWN, _UNKNOWN, _WEIGHT, _RATE, _APART, _NEAR = range(6)


@lean_kernel
def choose(
    arena: Indices,
    slots: Indices,
    users: Users,
    parts: Parts,
    layout: tuple[int, int],
    statement: Statement,
    window: Window,
    offer: Offer,
    out: Choice,
) -> None:
    arena[0], count = 0, len(offer.noise)
    most, terms = min(_SHORTLIST * offer.layers, count), scratch(arena, (4, count), np.float64)
    short = _Shortlist(
        scratch(arena, most, np.intp),
        scratch(arena, most, np.intp),
        scratch(arena, (6, most), np.float64),
        scratch(arena, (most, _SAMPLES, layout[1]), np.complex64),
        scratch(arena, (offer.layers, most), np.float64),
        scratch(arena, most, np.intp),
    )
    if not len(slots):
        return
    best = best_rate(users, slots)
    for k, slot in enumerate(slots):
        user = users[slot]
        known, unknown = foreseeable(user, users[user.loop], parts, statement, k, window)
        known, unknown = known / offer.noise[k], unknown / offer.noise[k]
        weight = offer.weights[k] * (rate_weight(users[user.terminal], best) if offer.fair else 1.0)
        user.reach += _HOPE * (1 - user.reach)
        crowded = known / (offer.layers * (1 / offer.power + unknown / layout[1]))
        rate = _rate(crowded, offer, k) + _ROOM * _rate(known * offer.power, offer, k)
        terms[_KNOWN, k], terms[_UNKNOWN, k] = known, unknown
        terms[_WEIGHT, k], terms[_RATE, k] = weight * user.reach, weight * user.reach * rate
        out.rates[k], out.reasons[k] = 0.0, _LEARNING if weight and not known else _NOT_ADMITTED
    listed = _list(terms, short)
    for i, k in enumerate(short.rows[:listed]):
        short.terminals[i] = users[slots[k]].terminal
        _sample(users[slots[k]], parts, layout[0], short.samples[i])
    _gather(short, listed, offer, out.rates)


@lean_kernel
def _list(terms: Reals, short: _Shortlist) -> int:
    """Take the users with the highest weighted rates, and return how many have any."""
    for i in range(len(short.rows)):
        k = 0
        for j in range(terms.shape[1]):
            k = j if terms[_RATE, j] > terms[_RATE, k] or math.isnan(terms[_RATE, k]) else k
        if not terms[_RATE, k] > 0:
            return i
        for term in range(len(terms)):
            short.terms[term, i] = terms[term, k]
        short.terms[_APART, i], short.terms[_NEAR, i] = 1.0, 0.0
        short.rows[i], short.order[i], terms[_RATE, k] = k, i, 0.0
    return len(short.rows)


@lean_kernel
def _gather(short: _Shortlist, listed: int, offer: Offer, rates: Reals) -> None:
    """Let the best user join for as long as any adds to the sum, and write their `rates`."""
    order, worth = short.order, 0.0
    for count in range(min(offer.layers, listed)):
        found = -1
        for place in range(count, listed):
            order[count], order[place] = order[place], order[count]
            tried = _worth(order[: count + 1], short, offer)
            order[count], order[place] = order[place], order[count]
            found, worth = (place, tried) if tried > worth else (found, worth)
        if found < 0:
            return
        order[count], order[found] = order[found], order[count]
        _worth(order[: count + 1], short, offer)
        for i in order[: count + 1]:
            rates[short.rows[i]] = short.terms[_RATE, i] / math.log(2) + 1e-9
        for i in order[:listed]:
            alike = _alike(short.samples[order[count]], short.samples[i]) * (i != order[count])
            short.alike[count, i] = alike
            short.terms[_APART, i] *= 1 - alike
            short.terms[_NEAR, i] += alike


@lean_kernel
def _rate(sinr: float, offer: Offer, k: int) -> float:
    rate = math.log(1 + min(sinr, 1e12)) if sinr >= offer.least[k] else 0.0
    highest = offer.highest[k]
    return rate if sinr <= highest else _ROOM * rate + (1 - _ROOM) * math.log(1 + highest)


@lean_kernel
def _worth(members: Indices, short: _Shortlist, offer: Offer) -> float:
    """The weighted sum of rates, if the last of these `members` joins the others."""
    terms, new, worth = short.terms, members[-1], 0.0
    for place, i in enumerate(members):
        alike = 0.0 if i == new else short.alike[place, new]
        rest = len(members) / offer.power + _LEAK * terms[_UNKNOWN, i] * (terms[_NEAR, i] + alike)
        sinr = terms[_KNOWN, i] * terms[_APART, i] * (1 - alike) / rest
        terms[_RATE, i] = _rate(sinr, offer, short.rows[i])
    for i in members:
        for j in members[: len(members) * offer.one_rate]:
            if short.terminals[i] == short.terminals[j]:
                terms[_RATE, i] = min(terms[_RATE, i], terms[_RATE, j])
        worth += terms[_WEIGHT, i] * terms[_RATE, i]
    return worth


@lean_kernel
def _sample(user: User, parts: Parts, num_subbands: int, out: Singles) -> None:
    """The first of the user's newest rows in each stretch of the band."""
    out[:], index, filled = 0, user.part, 0
    while index:
        part, track, index = parts[index], track_at(parts[index].track), parts[index].next
        for s, subband in enumerate(track.subbands):
            place = subband * len(out) // num_subbands
            if track.gaps[s] == 0 and not filled >> place & 1:
                filled |= 1 << place
                for a in range(out.shape[1]):
                    out[place, a] = track.newest[s, a] * (1 / part.size)


@lean_kernel
def _alike(first: Singles, second: Singles) -> float:
    shared, most = np.float64(0), np.float64(1e-300)
    for s in range(len(first)):
        real = imag = own = other = np.float32(0)
        for a in range(first.shape[1]):
            x, y = first[s, a], second[s, a]
            real, imag = real + x.real * y.real + x.imag * y.imag, imag + x.real * y.imag
            imag, own = imag - x.imag * y.real, own + x.real * x.real + x.imag * x.imag
            other += y.real * y.real + y.imag * y.imag
        shared, most = shared + np.float64(real) ** 2 + np.float64(imag) ** 2, most + own * other
    return min(float(shared / most), 1.0)


@lean_kernel
def compare(users: Users, slots: Indices, expected: Reals, rates: Reals) -> None:
    """Correct each user's next estimates by what it was given, against what it was chosen for."""
    for k, slot in enumerate(slots):
        reach = min(rates[k] / expected[k], _MOST_REACH)
        users[slot].reach += (reach - users[slot].reach) / _MEMORY


def for_pool(
    decision: Decision | None, rows: Indices, reasons: Indices, layout: tuple[int, int], wide: bool
) -> Decision:
    """A `decision` for some `rows` of a pool, as one for all of it."""
    whole = nobody_known(layout, len(reasons), wide)
    whole.reason[:] = reasons
    if decision is None:
        return whole
    arrays = {}
    for name in ("W", "served", "outage", "sinr_db", "reason", "rate", "mcs"):
        arrays[name] = getattr(whole, name)
        arrays[name][..., rows] = getattr(decision, name)
    return replace(decision, **arrays)
