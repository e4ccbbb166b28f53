"""Each user's channel over the window in which beams are used: a mean, and an error by directions.

A part's model gives them at any lead that has been scored, and its `neighbours` fill in the rest of
the band. Short of any model, the newest estimate is used as it is, aged by a bound where the spec
states enough for one.
"""

import math
from typing import NamedTuple

import numpy as np

from safebeam.forecast.modes import POWER, new_work
from safebeam.forecast.observe.gate import is_suspect
from safebeam.forecast.predict.calibration import is_scored
from safebeam.forecast.predict.neighbours import MUTED, NO_SOURCE, OWN, changes, interpolate
from safebeam.forecast.predict.part import (
    MOST_BIAS,
    Statement,
    by_bound,
    by_model,
    distrust,
    gap_factor,
    held_share,
)
from safebeam.forecast.predict.window import Window, age_of, cycles_of, is_present, lead_of, span_of
from safebeam.forecast.state import (
    LEADS,
    LONG_GAP,
    Part,
    Parts,
    Track,
    User,
    Users,
    track_at,
)
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, Singles
from safebeam.numerics.compiled import lean_kernel
from safebeam.solution import Reason

_LEARNING, _UNPREDICTABLE = int(Reason.LEARNING), int(Reason.UNPREDICTABLE)
_BLIND = 2.0  # the back-off of best effort for a user whose error is not known
_MOST_UNKNOWN = 0.5  # of a subband's power, for a target to be promised from its neighbours


class Outlook(NamedTuple):
    """In the caller's units. The error is on top of a stated one, unless that is raw noise."""

    mean: Complexes  # (subbands, users, antennas)
    space: Singles  # (users, directions, antennas) orthonormal
    variances: Reals  # (users, directions) in the user's best subband
    scales: Reals  # (subbands, users) on the whole error's variance, 1 or more
    backoffs: Reals  # (users,) on the SINR targets, 1 or more
    eligible: Flags  # (subbands, users) where a promise may be made
    reasons: Indices  # (users,) why not
    static: Flags  # (users,) whether the mean is still the estimate as it came
    unseen: Flags  # (users,) whether the window or the band holds what no later estimate can show
    looks: Reals  # (users,) independent fades across the band, at least
    # Memory for one user at a time.
    sources: Indices  # (subbands,) as in `neighbours`
    errors: Reals  # (subbands, directions)
    shares: Reals  # (2, directions) as for `interpolate`


def new_outlook(num_subbands: int, num_users: int, n: int) -> Outlook:
    """For estimates that are used as they are."""
    return Outlook(
        np.zeros((num_subbands, num_users, n), np.complex128),
        np.tile(np.eye(n, dtype=np.complex64), (num_users, 1, 1)),
        np.zeros((num_users, n)),
        np.ones((num_subbands, num_users)),
        np.ones(num_users),
        np.ones((num_subbands, num_users), np.bool_),
        np.full(num_users, _UNPREDICTABLE),
        np.ones(num_users, np.bool_),
        np.zeros(num_users, np.bool_),
        np.ones(num_users),
        np.zeros(num_subbands, np.intp),
        np.zeros((num_subbands, n)),
        np.zeros((2, n)),
    )


@lean_kernel
def foresee(
    arena: Indices,
    slots: Indices,
    users: Users,
    parts: Parts,
    statement: Statement,
    window: Window,
    out: Outlook,
) -> int:
    """Fill `out` for a `window`, and return how many users are `static`."""
    count = 0
    for k, slot in enumerate(slots):
        user, loop = users[slot], users[users[slot].loop]
        out.reasons[k] = _LEARNING if user.stamp == -math.inf else _UNPREDICTABLE
        out.sources[:], out.backoffs[k], out.looks[k], out.unseen[k] = NO_SOURCE, 1.0, 1.0, False
        step, plain, found = 0.0, True, False
        for modelled in (True, False):
            index = user.part
            while index:
                part, track, index = parts[index], track_at(parts[index].track), parts[index].next
                plain = part.whole and user.covered and not parts[user.part].next
                span = span_of(user, part, statement, window)
                if not modelled:
                    found |= _from_newest(part, track, statement, span, plain, k, out)
                elif not (plain and is_present(part, statement, span)):
                    own = _from_model(arena, loop, part, track, statement, span, plain, k, out)
                    step, found = max(step, own), found or own >= 0
            out.static[k] = found and not modelled
            if found:
                break
        _complete(statement, step, plain and user.part > 0, k, out)
        count += out.static[k]
    return count


@lean_kernel
def _from_model(
    arena: Indices,
    loop: User,
    part: Part,
    track: Track,
    statement: Statement,
    span: Window,
    plain: bool,
    k: int,
    out: Outlook,
) -> float:
    """Fill a part's subbands, and return the step of its `changes`; negative without a forecast."""
    for s, gap in enumerate(track.gaps):
        if gap < 0:
            out.sources[track.subbands[s]] = MUTED
    if not part.epoch or (is_suspect(part) and part.modes):
        return -1.0
    index = lead_of(part, track, span)
    if not (part.modes and is_scored(track, 0) and is_scored(track, index)):
        if age_of(part, span) <= LEADS[-1] * part.interval or not part.modes:
            out.reasons[k] = _LEARNING
        return -1.0
    work, variances = new_work(arena, track), out.variances[k]
    factor = 1.0 if part.whole else gap_factor(part, track, span, work)
    backoff, level, unseen = by_model(loop, part, track, statement, k, index, span, work, variances)
    for s, subband in enumerate(track.subbands):
        _scale(work.band[s].view(np.float32), level, out.mean[subband, k].view(np.float64))
    for j in range(len(variances)):
        _scale(track.space[j].view(np.float32), 1.0, out.space[k, j].view(np.float32))
    if not (statement.for_rate or backoff < MOST_BIAS):
        _mark(track, 0, 1.0, plain, k, out)
        return 0.0
    out.backoffs[k], out.unseen[k] = max(out.backoffs[k], backoff), out.unseen[k] or unseen
    out.looks[k] = max(out.looks[k], part.looks)
    _mark(track, LONG_GAP, factor, plain, k, out)
    if plain:
        return 0.0
    for j, power in enumerate(work.sums[POWER]):
        out.shares[1, j] = power * level**2
    return changes(part, track, distrust(loop, statement, True) < 1, work, out.shares[0])


@lean_kernel
def _from_newest(
    part: Part, track: Track, statement: Statement, span: Window, plain: bool, k: int, out: Outlook
) -> bool:
    """Fill a part's subbands with its newest estimate, and say whether that can be promised on."""
    cycles = cycles_of(part, statement, span)
    kept = held_share(cycles, statement.outage[k])
    suspect = is_suspect(part) and part.modes and not is_present(part, statement, span)
    usable = bool(part.epoch and statement.stated and kept > 0 and not suspect)
    by_bound(track, cycles if usable else 0.0, out.mean[:, k], out.variances[k])
    out.backoffs[k] = max(out.backoffs[k], 1 / kept**2 if usable else 1.0)
    _mark(track, int(usable), 1.0, plain, k, out)
    return usable


@lean_kernel
def _mark(track: Track, longest: int, factor: float, plain: bool, k: int, out: Outlook) -> None:
    """Count the subbands with gaps under the `longest`, and this `factor` on a gap's error."""
    for s, subband in enumerate(track.subbands):
        gap = track.gaps[s]
        out.sources[subband] = OWN if 0 <= gap < longest else NO_SOURCE if gap > 0 else MUTED
        for j in range(0 if plain else out.errors.shape[1]):
            out.errors[subband, j] = out.variances[k, j] * (factor if gap else 1.0)


@lean_kernel
def _complete(statement: Statement, step: float, plain: bool, k: int, out: Outlook) -> None:
    """Fill in the rest of a user's band, and give its errors one colour and a scale for each."""
    variances, errors, eligible, own = out.variances[k], out.errors, out.eligible[:, k], 0
    for s, source in enumerate(out.sources):
        eligible[s], out.scales[s, k], own = source == OWN, 1.0, own + (source == OWN)
    out.backoffs[k] = out.backoffs[k] if own else _BLIND
    if plain:
        return
    variances[:], count = 0.0, 0
    for s, source in enumerate(out.sources):
        if source == NO_SOURCE and step > 0 and own:
            unknown = interpolate(out.mean[:, k], out.sources, s, step, out.shares, errors)
            eligible[s], out.unseen[k] = statement.for_rate or unknown < _MOST_UNKNOWN, True
        elif source == NO_SOURCE:
            out.mean[s, k] = 0
        for j in range(len(variances) if eligible[s] else 0):
            variances[j] += errors[s, j]
        count += eligible[s]
    stated = statement.variances[k] * (out.static[k] or not statement.raw) + 1e-300
    least = math.inf
    for s in range(len(errors) if count else 0):
        found = usual = 0.0
        for j in range(len(variances)):  # weak directions count for more, as leaks meet them
            weight = 1 / math.sqrt(variances[j] / count + stated)
            found, usual = found + weight * (errors[s, j] + stated), usual + 1 / weight
        out.scales[s, k] = found / usual
        least = min(least, found / usual) if eligible[s] else least
    for s in range(len(errors) if count else 0):
        out.scales[s, k] = out.scales[s, k] / least if eligible[s] else 1.0
    for j in range(len(variances) if count else 0):
        variances[j] = max(least * (variances[j] / count + stated) - stated, 0.0)


@lean_kernel
def _scale(parts: Singles, factor: float, out: Singles) -> None:
    for j in range(len(parts)):
        out[j] = factor * parts[j]
