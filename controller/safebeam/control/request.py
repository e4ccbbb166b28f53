"""From the users' outlook to what the engines are asked for: errors, margins and weights."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.control.fairness import best_rate, rate_weight, target_weight
from safebeam.control.outer_loop.margin import on_rate, on_target
from safebeam.forecast.predict.outlook import Outlook
from safebeam.forecast.predict.posing import MOST_MODES, compact, detect, widen
from safebeam.forecast.state import Users, steered
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lanes import scratch
from safebeam.numerics.linalg import energy_of

_LEAST_DB, _MOST_DB = 0.1, 3.0  # of a deviation of the SINR


class Policy(NamedTuple):
    """The settings of a controller that shape a request."""

    for_rate: bool
    width: float  # its `subband_width`
    priority: Reals  # (users,) the highest is 1
    raw_noise: Reals  # (users,) of the estimates; NaN unless the spec states it


class Request(NamedTuple):
    """One decision's work."""

    band: Band  # for the least power, its targets hold the back-offs
    eligible: Flags  # (subbands, users)
    # The rest are (users,).
    backoffs: Reals  # on the SINR that is promised
    weights: Reals  # by which users are chosen
    worths: Reals  # as in `USER`
    margins: Reals  # (5, users) as `on_rate` gives them
    vouched: Flags  # whether reports or the audit check the user's rate
    clarity: Reals  # as in `audit.Promise`
    terminals: Indices  # the same for the rows of one
    together: bool = False  # whether all subbands must have the same users


def new_request(num_subbands: int, count: int, rank: int, n: int) -> Request:
    """Memory for `pose` to fill, for a stated error of this `rank`."""
    outage, spread, unit_variance, backoffs, weights, worths, clarity = np.zeros((7, count))
    sinr, modes = np.zeros((num_subbands, count)), (count, rank + min(n, MOST_MODES), n)
    errors = spread, np.zeros(modes, np.complex128), False, unit_variance
    return Request(
        Band(np.zeros((0, 0, 0), np.complex128), sinr, outage, outage, *errors, 0.0, outage),
        np.zeros(sinr.shape, np.bool_),
        backoffs,
        weights,
        worths,
        np.zeros((5, count)),
        np.zeros(count, np.bool_),
        clarity,
        np.arange(count),
    )


@lean_kernel
def pose(
    arena: Indices,
    slots: Indices,
    users: Users,
    H: Complexes,
    outlook: Outlook,
    stated: Band,
    policy: Policy,
    out: Request,
) -> tuple[int, bool]:
    """Fill `out` for the mean channels `H`.

    Returns the most modes that any user's error has, and whether each is even over the band.
    """
    arena[0], (num_subbands, count, n), band = 0, H.shape, out.band
    variances, powers = scratch(arena, n, np.float64), scratch(arena, num_subbands, np.float64)
    rank, even, best = 0, True, best_rate(users, slots)
    for k, slot in enumerate(slots):
        user, backoff = users[slot], outlook.backoffs[k]
        loop, out.terminals[k] = users[user.loop], user.terminal
        loop.target = stated.outage[k]
        for j in range(n):
            variances[j] = outlook.variances[k, j]
        for s in range(num_subbands):
            out.eligible[s, k], even = outlook.eligible[s, k], even and outlook.scales[s, k] == 1
        noise = policy.raw_noise[k]
        out.clarity[k] = 1 - noise / (variances[0] + noise) if noise > 0 else 1.0
        if policy.width and num_subbands > 1:
            backoff *= widen(H, outlook, k, policy.width, variances)
        error = _error_power(stated, k)
        for variance in variances:
            error += variance
        power = detect(user, H, k, error, outlook.scales, powers, out.eligible)
        own = compact(stated, k, outlook.space[k], variances, power, band)
        rank = max(rank, own)
        if policy.for_rate:
            out.weights[k] = policy.priority[k] * rate_weight(users[user.terminal], best)
            band.outage[k], out.vouched[k] = loop.target, steered(loop) or not outlook.static[k]
            for j, term in enumerate(on_rate(loop, outlook.unseen[k], outlook.looks[k])):
                out.margins[j, k] = term
        else:
            out.weights[k] = policy.priority[k] * target_weight(user)
            deviation_db = _deviation_db(
                band, k, own, power, stated.sinr[0, k] * math.sqrt(count - 1)
            )
            band.outage[k], margin = on_target(loop, deviation_db)
            backoff *= margin
        out.backoffs[k], out.worths[k] = backoff, user.worth
        for s in range(num_subbands):
            band.sinr[s, k] = stated.sinr[s, k] * (1.0 if policy.for_rate else backoff)
    return rank, even


@lean_kernel
def _error_power(band: Band, k: int) -> float:
    """Of a whole row."""
    power = 2 * band.unit_variance[k] * band.spread[k] ** 2 * band.modes.shape[2]
    for m in range(band.modes.shape[1]):
        power += energy_of(band.modes[k, m])
    return float(power)


@lean_kernel
def _deviation_db(band: Band, k: int, rank: int, power: float, leaking: float) -> float:
    """Roughly a user's standard deviation of SINR: from its signal, and from what leaks in."""
    n, white = band.modes.shape[2], 2 * band.unit_variance[k] * band.spread[k] ** 2
    error = _error_power(band, k)
    along = white + max(error - n * white, 0.0) / min(max(rank, 1), 3)
    signal = power + along + 1e-300
    deviation = (
        10 / math.log(10) * math.sqrt(2 * along / signal + (leaking * error / n / signal) ** 2)
    )
    return min(max(deviation, _LEAST_DB), _MOST_DB) if deviation >= 0 else _MOST_DB
