"""From CSI as measured to the problem at the time when its beams are used."""

import math
from collections import deque
from itertools import islice

import numpy as np

from safebeam.forecast import predictors, tracks
from safebeam.forecast.ageing import Ageing, Window
from safebeam.forecast.predictors import ORDER
from safebeam.forecast.tracks import DEPTH, Tracks
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, carry
from safebeam.problem import Problem

# For bounded errors, the ageing error is taken to stay within this many standard deviations.
_BOUND = 3.0


class Forecaster:
    """Predicts each user's channel, and measures its own errors at the horizon that is asked."""

    def __init__(self, ageing: Ageing, num_users: int, num_antennas: int) -> None:
        self._models = predictors.bank(ageing)
        doppler_hz = math.nan if ageing.doppler_hz is None else ageing.doppler_hz
        self._stated_rate = predictors.RATE_PER_HZ * doppler_hz
        self._tracks = tracks.empty_tracks(num_users, num_antennas, len(self._models))
        self._times: deque[float] = deque(maxlen=DEPTH)  # newest first
        self._newest = 0
        self._tested_ms = 0.0  # the mean horizon of the measured errors
        self._fitted_for: list[float] = []
        self._fitted = np.empty((0, ORDER)), np.empty(0)

    def move(self, rows: Indices) -> None:
        self._tracks = Tracks._make(carry(state, rows) for state in self._tracks)

    def advance(
        self, problem: Problem, window: Window | None, error_stated: bool
    ) -> tuple[Problem, Flags | None]:
        """The problem over `window`, and the users it has evidence for (None for all of them).

        Without a window, estimates count as evenly spaced and as current.
        """
        window = window or Window(self._times[0] + 1 if self._times else 0.0, 0.0, 0.0)
        self._observe(problem.H, window)
        if error_stated and window.end_ms == 0:
            return problem, None
        stated = mean_variance(problem) if error_stated else np.full(len(problem.H), math.nan)
        ages = [window.csi_time_ms - time for time in islice(self._times, ORDER)]
        shapes, white = tracks.colours(self._tracks)
        H, added, known = tracks.predict(
            self._tracks,
            self._newest,
            self._models,
            np.array(ages + [0.0] * (ORDER - len(ages))),
            window.start_ms,
            window.end_ms,
            stated,
            self._stated_rate,
            shapes,
        )
        if 0 < self._tested_ms < window.end_ms:
            # A rough model may have won where the fading is smooth, and its error grows too slowly.
            added *= window.end_ms / self._tested_ms
        problem = _widen(Problem(H, *problem[1:]), added, shapes, white)
        return problem, None if all(known.tolist()) else known

    def _observe(self, H: Complexes, window: Window) -> None:
        now, times = window.csi_time_ms, self._times
        if times and now < times[0]:  # the base station's clock has restarted
            times.clear()
            self._tracks.length[:] = 0
        is_new = not times or now > times[0]
        if is_new:
            if len(times) >= ORDER:
                self._score(H, window)
            times.appendleft(now)
            self._newest = (self._newest - 1) % DEPTH
        tracks.remember(self._tracks, self._newest, H, is_new)

    def _score(self, H: Complexes, window: Window) -> None:
        """Test the predictors as if `H` were the end of a window like this one."""
        now, times, skip = window.csi_time_ms, self._times, 0
        while (
            skip < DEPTH - ORDER and skip < len(times) and now - times[skip] < 0.99 * window.end_ms
        ):
            skip += 1
        if skip + ORDER > len(times):
            return
        ages = [now - time for time in islice(times, skip, skip + ORDER)]
        reach = (window.end_ms - window.start_ms) / 2
        timing = [reach, *ages]
        if not self._fitted_for or math.dist(timing, self._fitted_for) > 1e-6 * ages[0]:
            self._fitted = predictors.fit_all(self._models, np.array(ages), reach)
            self._fitted_for = timing
        tracks.score(self._tracks, self._newest, skip, H, *self._fitted)
        self._tested_ms += (0.02 if self._tested_ms else 1) * (ages[0] - self._tested_ms)


def _widen(problem: Problem, added: Reals, shapes: Complexes, white: bool) -> Problem:
    """`problem` with ``added * shapes`` added to each user's covariance."""
    if problem.bounded:
        if not white:
            added = added * np.abs(shapes).sum(axis=2).max(axis=1)  # above every eigenvalue
        spread = problem.spread + _BOUND * np.sqrt(added / 2)
        variance = problem.unit_variance * problem.spread**2 + added / 2
        unit = np.divide(variance, spread**2, out=problem.unit_variance.copy(), where=spread > 0)
        return problem._replace(spread=spread, unit_variance=unit)
    if white and problem.white:
        return problem._replace(spread=np.hypot(problem.spread, np.sqrt(added)))
    root = tracks.summed_roots(problem.root, problem.spread, added, shapes)
    return problem._replace(spread=np.ones(len(added)), root=root)


def mean_variance(problem: Problem) -> Reals:
    variance: Reals = 2 * problem.unit_variance * problem.spread**2
    if not problem.white:
        variance *= (np.abs(problem.root) ** 2).sum(axis=(1, 2)) / problem.H.shape[1]
    return variance


def warm_up(problem: Problem) -> None:
    """Compile every kernel, by running a forecaster that is then thrown away."""
    forecaster = Forecaster(Ageing(), *problem.H.shape)
    for slot in range(ORDER + 1):
        forecaster.advance(problem, Window(float(slot), 1.0, 1.0), error_stated=True)
    num_users, n = problem.H.shape
    shapes = np.zeros((num_users, n, n), np.complex128)
    tracks.summed_roots(problem.root, problem.spread, problem.spread, shapes)
