"""Each user's channel over the window in which beams are used: a mean, and an error by directions.

A user's model gives them at any lead that has been scored. Short of that, its newest estimate is
used as it is, aged by a bound where the spec states enough for one.
"""

import math
from typing import NamedTuple

import numpy as np

from safebeam.forecast.modes import POWER, Work, add_powers, new_work, to_band
from safebeam.forecast.observe.alignment import GAIN
from safebeam.forecast.observe.gate import is_suspect
from safebeam.forecast.predict.calibration import (
    calibrate,
    is_scored,
    lead_index,
    overshoot,
    shrinkage,
)
from safebeam.forecast.predict.wiener import predict
from safebeam.forecast.state import LEADS, Tracks, User, Users, ring, steered, track_of
from safebeam.numerics import normal
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, Singles
from safebeam.numerics.compiled import lean_kernel
from safebeam.solution import Reason

_LEARNING, _UNPREDICTABLE = int(Reason.LEARNING), int(Reason.UNPREDICTABLE)
_BLIND = 2.0  # the back-off of best effort for a user whose error is not known
_MOST_BIAS = 3.0  # times the signal that is really there, which an error may seem to carry
_REFUTED = 1.0  # deviations of margin, from which reports have shown a spectrum to be aliased
_GAINS = 16  # estimates from which the jitter of a gain is judged
_ALONG = 0.7  # of the change in an unknown channel, the share that may lie along the channel
_LEAST_HELD = 0.45  # of its amplitude, which a channel must keep for a bound alone to serve
_FIRST_TROUGH = 3.83  # of J₀; a bound on the correlation never rises again


class Statement(NamedTuple):
    """What the caller says of the users."""

    outage: Reals  # (users,) their targets
    variances: Reals  # (users,) of an estimate's entry; zeros if nothing is stated
    stated: bool
    raw: bool  # whether estimates are the truth plus noise
    doppler_hz: float  # NaN if that is not stated
    for_rate: bool  # whether a user that can hardly be predicted may be promised a low rate


class Outlook(NamedTuple):
    """In the caller's units. The error is on top of a stated one, unless that is raw noise."""

    mean: Complexes  # (subbands, users, antennas)
    space: Singles  # (users, directions, antennas) orthonormal
    variances: Reals  # (users, directions)
    backoffs: Reals  # (users,) on the SINR targets, 1 or more
    eligible: Flags  # (subbands, users) where a promise may be made
    reasons: Indices  # (users,) why not
    static: Flags  # (users,) whether the mean is still the estimate as it came
    unseen: Flags  # (users,) whether the window may hold what no later estimate can show


def new_outlook(num_subbands: int, num_users: int, n: int) -> Outlook:
    """For estimates that are used as they are."""
    return Outlook(
        np.zeros((num_subbands, num_users, n), np.complex128),
        np.tile(np.eye(n, dtype=np.complex64), (num_users, 1, 1)),
        np.zeros((num_users, n)),
        np.ones(num_users),
        np.ones((num_subbands, num_users), np.bool_),
        np.full(num_users, _UNPREDICTABLE),
        np.ones(num_users, np.bool_),
        np.zeros(num_users, np.bool_),
    )


@lean_kernel
def foresee(
    arena: Indices,
    slots: Indices,
    users: Users,
    tracks: Tracks,
    statement: Statement,
    start: float,
    end: float,
    out: Outlook,
) -> int:
    """Fill `out` for a window in ms, and return how many users are `static`.

    A window of NaN is the time of the estimates. If their error is not stated, noise and motion
    cannot be told apart in less than one interval, so then it runs until the next.
    """
    work, count = new_work(arena, tracks), 0
    for k, slot in enumerate(slots):
        user, track = users[slot], track_of(tracks, slot if users[slot].epoch else 0)
        user.target = statement.outage[k]
        first, last = start, end + user.tick * (user.coarse > 0)
        if math.isnan(start):
            first, last = user.measured, user.measured + user.interval * (not statement.stated)
        age = max(abs(first - user.measured), abs(last - user.measured))
        out.static[k] = out.unseen[k] = False
        out.reasons[k], usable = _UNPREDICTABLE, False
        if not user.epoch:
            out.reasons[k] = _LEARNING if user.stamp == -math.inf else _UNPREDICTABLE
        elif statement.stated and (age == 0 or end == user.measured):
            usable = out.static[k] = _by_bound(user, track, 0.0, k, out)
        elif is_suspect(user) and user.modes:
            pass
        elif _by_model(user, track, statement, first, last, k, work, out):
            usable = statement.for_rate or out.backoffs[k] < _MOST_BIAS
        elif statement.stated and _by_bound(user, track, age * statement.doppler_hz / 1e3, k, out):
            usable = out.static[k] = True
        elif age <= LEADS[-1] * user.interval or not user.modes:
            out.reasons[k] = _LEARNING
        if not usable:
            _by_bound(user, track, 0.0, k, out)
            out.backoffs[k] = _BLIND
        for s in range(len(out.eligible)):
            out.eligible[s, k] = usable and track.heard[s]
        count += out.static[k]
    return count


@lean_kernel
def _by_model(
    user: User,
    track: Tracks,
    statement: Statement,
    start: float,
    end: float,
    k: int,
    work: Work,
    out: Outlook,
) -> bool:
    """False if the user's forecasts have not been scored this far ahead.

    A larger error is not a safer one, since it also seems to carry signal. So whatever is added to
    it for caution, or may be only the estimates' noise, raises the target by as much as it carries.
    """
    newest = ring(user, 0, len(track.times))
    start = (start - track.times[newest]) / user.interval
    end = (end - track.times[newest]) / user.interval
    index = lead_index(max(-start, end))
    user.asked |= 1 << index
    if not (user.modes and is_scored(track, 0) and is_scored(track, index)):
        return False
    gain, variances = math.exp(track.offsets[newest, GAIN]), out.variances[k]
    noise, stated = user.noise / gain**2, statement.variances[k] / (gain * user.unit) ** 2
    predict(user, track, 0, start, end, work)
    caution = calibrate(user, track, index, noise, stated, work.sums, variances)
    middle = (start + end) / 2
    between = min(abs(middle - round(middle)) + (end - start) / 2, 0.5)
    doubt = min((math.pi * user.alias_rate * between) ** 2, 1.0)  # 1 - J₀, or a little more
    out.unseen[k] = doubt > 0
    # Reports see the slots between. A rate can follow them at once, and a target only by refusals.
    unrefuted = user.plausible and user.debt * user.stride < _REFUTED
    if doubt and not (steered(user) and (statement.for_rate or unrefuted)):
        _discount(user, track, doubt, noise, work, variances)
    to_band(user, track, work)
    level, shrink = user.unit * _level(user, track), shrinkage(track, index)
    for s in range(len(work.band)):
        _scale(work.band[s].view(np.float32), level * shrink, out.mean[s, k].view(np.float64))
    for j in range(len(variances)):
        _scale(track.space[j].view(np.float32), 1.0, out.space[k, j].view(np.float32))
    work.sums[POWER] = 0.0
    add_powers(work.halfway, user.directions, shrink**2 / len(work.band), work.sums[POWER])
    power = claimed = real = 1e-300
    for j, own in enumerate(work.sums[POWER]):
        power, claimed = power + own, claimed + own * caution * variances[j]
        real += own * (
            min(variances[j], track.energies[j]) - (0.5 if statement.raw else 1.0) * noise
        )
        variances[j] *= caution * level**2
    backoff = min(overshoot(user, track, index, power, claimed / power), _MOST_BIAS**2)
    claimed = power + claimed / power + (0.0 if statement.raw else stated)
    out.backoffs[k] = backoff * claimed / max(power + real / power, claimed / _MOST_BIAS**2)
    return True


@lean_kernel
def _scale(parts: Singles, factor: float, out: Singles) -> None:
    for j in range(len(parts)):
        out[j] = factor * parts[j]


@lean_kernel
def _discount(
    user: User, track: Tracks, doubt: float, noise: float, work: Work, variances: Reals
) -> None:
    """Between estimates, an aliased ray's correlation with its prediction falls by `doubt`.

    So the mean shrinks by as much, and the power that it explained becomes error.
    """
    strongest = track.order[0, 0]
    own = strongest % len(variances)
    # What is off the ray is the hardest to predict, so it counts first as error already.
    foreseen = 1 - work.variances[strongest] / (
        len(track.delay) * user.dominance * track.powers[0, own]
    )
    kept, ray = 1 - doubt, 1 - doubt * max(1 - user.ray / max(foreseen, 0.5), 0.0)
    for tile in range(len(work.mean)):
        for mode in track.order.reshape(-1)[: user.modes]:
            work.mean[tile, mode] *= ray if mode == strongest else kept
    for j in range(len(variances)):
        share = user.dominance if j == own else 0.0
        explained = max(track.energies[j] - noise - variances[j], 0.0)
        variances[j] += explained * (1 - share * ray**2 - (1 - share) * kept**2)


@lean_kernel
def _level(user: User, track: Tracks) -> float:
    """The gain to design for. A change may be the radio's or the channel's, so the lower counts.

    Whatever its law, a gain that jitters is below all of the last n with a chance of 1 / (n + 1).
    Rarer outage targets rest on a normal law.
    """
    count, total, squares, level = min(user.taken, _GAINS), 0.0, 0.0, math.inf
    for age in range(count):
        gain = track.offsets[ring(user, age, len(track.times)), GAIN]
        ranked = age < 2 or (track.compensated[GAIN] and age * user.target < 1)
        level = min(level, gain) if ranked else level
        total, squares = total + gain / count, squares + gain**2 / count
    if track.compensated[GAIN]:
        jitter = math.sqrt(max(squares - total**2, 0.0))
        level = min(level, total - normal.deviations(user.target) * jitter)
    return math.exp(level)


@lean_kernel
def _by_bound(user: User, track: Tracks, cycles: float, k: int, out: Outlook) -> bool:
    """The newest estimate, once its fastest ray has turned by `cycles`; false if little is left.

    Jakes' correlation J₀ bounds how far it moves. Nothing is known of the directions, so they count
    as white for interference, and as mostly its own for the signal.
    """
    angle, n = min(2 * math.pi * cycles, _FIRST_TROUGH), out.variances.shape[1]
    fall = angle**2 / 4 * (1 - angle**2 / 16 * (1 - angle**2 / 36))  # 1 - J₀, a little over
    kept, energy = 1 - max(normal.deviations(user.target), 0.0) * math.sqrt(_ALONG * fall), 0.0
    for s in range(len(track.newest)):
        for a in range(n):
            value = out.mean[s, k, a] = track.newest[s, a]
            energy += value.real**2 + value.imag**2
    for j in range(n):
        out.variances[k, j] = 2 * fall * (1 + 2 / math.sqrt(n)) * energy / track.newest.size
    out.backoffs[k] = 1 / kept**2
    return cycles >= 0 and kept >= _LEAST_HELD
