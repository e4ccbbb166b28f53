"""One user's estimates as a radio sends them: late, repeated, coarsely stamped, or untimed."""

import math
from functools import cached_property

import numpy as np

from safebeam.forecast.ageing import Window
from safebeam.forecast.scatter import Scatter
from safebeam.forecast.snapshot import DOUBT, PriorLearner
from safebeam.forecast.track import Track
from safebeam.numerics.arrays import Complexes

_SAME_CHANNEL = 0.25  # the squared correlation from which a row is a new look at the last one
_VAGUE_FOR = 16  # estimates, after a stamp has been seen to cover several


class Stream:
    """Its parts are made when they are first needed, since a history can take megabytes."""

    def __init__(self, num_subbands: int, num_antennas: int, doppler_hz: float | None) -> None:
        self._shape, self._doppler_hz = (num_subbands, num_antennas), doppler_hz
        self._rows: Complexes | None = None  # the last that were new
        self._believed: Complexes | None = None  # the last that were neither lost nor wild
        self._stamp_ms, self._tick_ms = -math.inf, math.inf
        self._vague = 0

    @cached_property
    def track(self) -> Track:
        return Track(*self._shape, self._doppler_hz)

    @property
    def started(self) -> Track | None:
        return None if self._rows is None else self.track

    @cached_property
    def learner(self) -> PriorLearner:
        return PriorLearner(self._shape[1])

    @property
    def vagueness_ms(self) -> float:
        """By how much a time may be later than its stamp."""
        return min(self._tick_ms, 1e6) if self._vague else 0.0

    def observe(self, rows: Complexes, stamp_ms: float | None, noise: float | None) -> float | None:
        """Return the stamp if the rows are new and to be trusted. Untimed steps count as even."""
        time = max(self._stamp_ms, 0.0) + 1 if stamp_ms is None else stamp_ms
        if time == self._stamp_ms:
            if self._rows is not None and _is_another_look(rows, self._rows):
                self._vague = _VAGUE_FOR
            return None
        if time > self._stamp_ms:
            self._tick_ms = time - self._stamp_ms
        self._stamp_ms, self._rows, self._vague = time, rows, max(self._vague - 1, 0)
        self.track.observe(rows, time, noise)
        if self.track.shaken:
            return None
        self._believed = rows
        return stamp_ms

    def current(self, given: Complexes, window: Window) -> Complexes:
        """The rows of the user's stamp: those `given`, if they are used at that time."""
        used_at_once = window.end_ms == self._stamp_ms and given.any()
        return given if used_at_once or self._rows is None else self._rows

    def last_believed(self, given: Complexes) -> Complexes:
        """For beams without a promise."""
        return given if self._believed is None else self._believed

    def one_step(self, outage: float) -> tuple[Scatter, float] | None:
        """The measured error of predicting the next estimate, and the white noise in it."""
        track = self.track
        then = track.time_ms + track.interval_ms
        outlook = track.outlook(then, then, 0.0, outage, 0.0)
        if outlook is None:
            return None
        scale, error = outlook.level**2, outlook.error
        noise = min(outlook.noise, float(error.variances.mean()))
        return Scatter(
            outlook.space, scale * DOUBT * error.caution * error.variances
        ), scale * noise


def _is_another_look(rows: Complexes, last: Complexes) -> bool:
    if np.array_equal(rows, last):
        return False
    overlap = np.abs(np.vecdot(rows, last)).sum() ** 2
    return bool(overlap > _SAME_CHANNEL * np.vdot(rows, rows).real * np.vdot(last, last).real)
