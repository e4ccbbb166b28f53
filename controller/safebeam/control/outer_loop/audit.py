"""Scoring promises on later CSI, which shows the channel on which their beams were used.

Outliers count too, since a channel's rare jolts look just like them.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from safebeam.control.outer_loop import margin
from safebeam.forecast.state import Users
from safebeam.numerics import normal
from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.linalg import abs2

_SUBBANDS = 12  # that are scored; more would tell little, since neighbours are alike
_OVERRUN = 0.15  # of its lead, by which an estimate may come after a window and still judge it
_MOST_WEIGHT = 3.0  # of a band's audit, in single ones
_RATE_CREDIT = 1.5  # deviations that may be added to a wide band's rate
_KEPT = 256


class Promise(NamedTuple):
    """One decision's promises, in the subbands that are scored."""

    start_ms: float
    end_ms: float  # with the overrun
    users: Users  # copies of their records
    first: int  # of those subbands
    W: Complexes
    sinr: Reals  # (subbands, users) 0 without a promise
    noise: Reals  # (users,) at the receivers
    clarity: Reals  # (users,) the error's share of what a later estimate will differ by


class Audit:
    """Under the rate objective it scores the rate of the SINRs, and otherwise each of them."""

    def __init__(self, num_subbands: int, for_rate: bool) -> None:
        self._promises: deque[Promise] = deque(maxlen=_KEPT)
        self._first = 0
        self._stride, self._for_rate = -(-num_subbands // _SUBBANDS), for_rate

    def keep(
        self,
        start: float,
        end: float,
        users: Users,
        W: Complexes,
        sinr: Reals,
        noise: Reals,
        clarity: Reals,
    ) -> None:
        self._first = (self._first + 1) % self._stride  # so that any comb is met
        scored = slice(self._first, None, self._stride)
        end += _OVERRUN * (end - np.maximum.reduce(users["measured"]))
        copies = W[scored].copy(), sinr[scored].copy(), noise, clarity.copy()
        self._promises.append(Promise(start, float(end), users, self._first, *copies))

    def judge(
        self, users: Users, slots: Indices, H: Complexes, times: Reals, noises: Reals
    ) -> None:
        """Score the beams that were on air at each user's time, which is NaN if it has none.

        `noises` are those of the estimates, or NaN. The `times` are used up.
        """
        first, last, promises = np.fmin.reduce(times), np.fmax.reduce(times), self._promises
        while promises and promises[0].end_ms < first:
            promises.popleft()
        for promise in reversed(promises):
            if promise.start_ms <= last and first <= promise.end_ms:
                _judge(users, slots, H, times, noises, self._stride, self._for_rate, promise)


@lean_kernel
def _judge(
    users: Users,
    slots: Indices,
    H: Complexes,
    times: Reals,
    noises: Reals,
    stride: int,
    for_rate: bool,
    promise: Promise,
) -> None:
    for k, slot in enumerate(slots):
        serial, user = users[slot].serial, users[users[slot].loop]
        noise = noises[k] if noises[k] > 0 else 0.0
        for column, then in enumerate(promise.users):
            if not (then.serial == serial and promise.start_ms <= times[k] <= promise.end_ms):
                continue
            further = (promise.end_ms - then.measured) / (times[k] - then.measured) / (1 + _OVERRUN)
            times[k] = math.nan
            count = missed = shortfall = 0.0
            for s, promised in enumerate(promise.sinr[:, column]):
                if not promised:
                    continue
                row = H[promise.first + s * stride, k]
                found = _sinr(row, noise, promise.W[s], column, promise.noise[column])
                if found >= 0:
                    count, missed = count + 1, missed + (found < promised)
                    shortfall += math.log((1 + promised) / (1 + found))
            # How often a promise that just holds seems to fail on an estimate: more for its noise,
            # and less where the error has further to grow before the window ends.
            clarity = promise.clarity[column] * max(further, 1.0)
            fair = normal.tail(normal.deviations(user.target) * math.sqrt(clarity))
            if count and for_rate:
                credit = _RATE_CREDIT * (1 - 1 / math.sqrt(count))
                margin.audit(user, 1.0 * (shortfall > 0), user.target, 1 + credit, credit)
            elif count:
                margin.audit(user, missed / count, fair, min(math.sqrt(count), _MOST_WEIGHT), 0.0)


@lean_kernel
def _sinr(row: Complexes, noise: float, W: Complexes, own: int, receiver_noise: float) -> float:
    """Less the power that the `noise` of the estimate adds; negative for a row with gaps."""
    signal = interference = size = 0.0
    for k in range(W.shape[1]):
        gain, power = 0j, 0.0
        for a in range(len(row)):
            gain += row[a] * W[a, k]
            power, size = power + abs2(W[a, k]), size + abs2(row[a])
        received = abs2(gain) - noise * power
        signal = received if k == own else signal
        interference += 0.0 if k == own else received
    return max(signal, 0.0) / (max(interference, 0.0) + receiver_noise) if size > 0 else -1.0
