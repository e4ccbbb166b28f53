"""Scoring promises on later CSI, which shows the channel on which their beams were used."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from safebeam.forecast.calibration import scored_subbands
from safebeam.forecast.margins import Margin
from safebeam.forecast.verdict import normal_deviations
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2

_OVERRUN = 0.15  # of its lead, by which an estimate may come after a window and still judge it
_MOST_WEIGHT = 3.0  # of a band's audit, in single ones
_KEPT = 256


class Promise(NamedTuple):
    """One step's promises, in the `scored_subbands`."""

    made_ms: float  # the time of its newest estimate
    start_ms: float
    end_ms: float
    margins: Sequence[Margin]  # which stand for its users
    W: Complexes
    served: Flags
    sinr: Reals
    noise: Reals  # (users,) at the receivers
    clarity: Sequence[float]  # (users,) the error's share of what a later estimate will differ by


class Audit:
    def __init__(self) -> None:
        self._promises: deque[Promise] = deque(maxlen=_KEPT)

    def keep(self, promise: Promise) -> None:
        if self._promises and promise.made_ms < self._promises[-1].made_ms:
            self._promises.clear()  # the clock has restarted
        self._promises.append(promise)

    def judge(
        self, H: Complexes, times: Sequence[float | None], margins: Sequence[Margin], noise: Reals
    ) -> None:
        """Score the beams that were on air at each user's time, on its rows of `H`.

        Args:
            times: None for a user whose rows are not new, or not to be trusted.
            noise: That of each user's estimate, as far as the promise did not cover it.
        """
        rows = np.ascontiguousarray(H[scored_subbands(len(H))])
        for time in {time for time in times if time is not None}:
            promise = self._on_air(time)
            if promise is None:
                continue
            columns = {id(margin): column for column, margin in enumerate(promise.margins)}
            places = [
                columns.get(id(margin), -1) if own == time else -1
                for margin, own in zip(margins, times, strict=True)
            ]
            tallies = _tally(rows, np.array(places), noise, *promise[4:8]).tolist()
            for margin, column, (count, missed) in zip(margins, places, tallies, strict=True):
                if count:
                    fair = _fair_share(margin.target, promise.clarity[column])
                    margin.audit(missed / count, fair, min(math.sqrt(count), _MOST_WEIGHT))

    def _on_air(self, time: float) -> Promise | None:
        for promise in reversed(self._promises):
            if promise.made_ms < time and promise.start_ms <= time:
                overrun = _OVERRUN * (promise.end_ms - promise.made_ms)
                if time <= promise.end_ms + overrun:
                    return promise
                if promise.end_ms < promise.made_ms + 0.5 * (time - promise.made_ms):
                    break  # older ones ended even sooner
        return None


def _fair_share(target: float, clarity: float) -> float:
    """How often a promise that just holds seems to fail on a noisy estimate."""
    if clarity >= 1 or target >= 0.5:
        return target
    return NormalDist().cdf(-normal_deviations(target) * math.sqrt(clarity))


@kernel
def _tally(
    H: Complexes,
    columns: Indices,
    estimate_noise: Reals,
    W: Complexes,
    served: Flags,
    sinr: Reals,
    noise: Reals,
) -> Reals:
    """For each user, its promises and how many of them fail, less the power that noise adds."""
    tallies = np.zeros((len(columns), 2))
    for i, column in enumerate(columns):
        for s in range(len(H) if column >= 0 else 0):
            signal = interference = size = 0.0
            for k in range(W.shape[2] if served[s, column] else 0):
                gain, power = 0j, 0.0
                for a in range(H.shape[2]):
                    gain += H[s, i, a] * W[s, a, k]
                    power, size = power + abs2(W[s, a, k]), size + abs2(H[s, i, a])
                received = abs2(gain) - estimate_noise[i] * power
                signal = received if k == column else signal
                interference += 0.0 if k == column else received
            if size > 0:
                tallies[i, 0] += 1
                tallies[i, 1] += signal < sinr[s, column] * (interference + noise[column])
    return tallies
