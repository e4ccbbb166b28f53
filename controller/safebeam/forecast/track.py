"""Following one user: its estimates come in, and forecasts with measured errors go out."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from safebeam.forecast.alignment import (
    CLEAR,
    ROUGH,
    Aligned,
    Distortion,
    Doubt,
    align,
    sounded,
    surprise,
)
from safebeam.forecast.calibration import Calibrated, Calibration, Pending, scored_subbands
from safebeam.forecast.folding import Trust
from safebeam.forecast.grid import evenly_spaced, usual_interval
from safebeam.forecast.habits import unpredictability, unseen_gaps
from safebeam.forecast.history import History
from safebeam.forecast.model import Model, fit
from safebeam.forecast.watch import Level, Watch
from safebeam.numerics.arrays import Complexes

_FIRST_FIT = 4  # estimates
_REFIT_SHARE, _REFIT_LEAST, _REFIT_MOST = 0.25, 2, 48  # estimates until the next, of those so far
_STAGES, _BAND_STAGES = 3, 5  # of a refit
_KEPT_MOTION = 16  # estimates for which the old motion serves, after the channel has jumped
_EVIDENCE, _SCORES = 3.0, 5  # independent scores, and scores in all, before a forecast is believed
_MAX_PENDING = 256
_PHASE_EVIDENCE = 12  # estimates, before their own phases may be trusted
_COHERENT, _SCRAMBLED = 0.35, 0.7  # unpredictability below which they are, and above which no more
_TELLING = 0.6  # below which they also are, in a longer record, if turning them does not help
_JOLTS = 4.0  # mean jolt, from which every estimate is turned to its prediction's phase


class Outlook(NamedTuple):
    """A user's channel over a window. All but `level` is in the track's own units."""

    band: Complexes  # (subbands, antennas)
    space: Complexes  # the directions of `error`
    error: Calibrated
    noise: float  # the white part of each estimate, as measured
    level: float  # the factor to the caller's units
    turned: bool  # whether each estimate is turned to its prediction, which flatters that


class Track:
    """One user's history, model and scores.

    Attributes:
        heard: The subbands of the last estimate that were not zero.
        shaken: Whether that estimate was lost or wild, so that nothing should be promised on it.
        trust: In what its estimates say of the slots between them.
    """

    def __init__(self, num_subbands: int, num_antennas: int, doppler_hz: float | None) -> None:
        self.heard, self.shaken = np.zeros(num_subbands, np.bool_), False
        self.trust, self._doppler_hz = Trust.NONE, doppler_hz
        self._history = History(num_subbands, num_antennas)
        self._places = np.arange(num_subbands, dtype=np.float64) - num_subbands // 2
        self._scored = scored_subbands(num_subbands)
        self._distortion, self._level = Distortion(), Level()
        self._suspect: tuple[Aligned, float] | None = None
        self._noise: float | None = None
        self._pending: deque[Pending] = deque(maxlen=_MAX_PENDING)
        self._refit: Iterator[None] | None = None
        self._until_refit = self._taken = 0
        self._start_over(keep=0)

    @property
    def time_ms(self) -> float:
        """Of the newest estimate that was taken in."""
        times = self._history.times
        return times[0] if times else -math.inf

    @property
    def interval_ms(self) -> float:
        """Between estimates, or 0 while that is not known."""
        model = self._history.model
        return 0.0 if model is None else model.interval_ms

    @property
    def doubtful(self) -> bool:
        """Whether its spectrum may have folded."""
        model = self._history.model
        return model is not None and model.between is not None

    def hurry(self, hurried: bool) -> None:
        self._history.hurried = hurried

    def observe(self, estimate: Complexes, time: float, noise: float | None) -> None:
        """Take in a new `estimate`, (subbands, antennas), whose `noise` may be known."""
        history = self._history
        self.heard, size = sounded(estimate)
        self.shaken, self._noise = not size, noise
        if not size:
            return
        if history.times and (time <= self.time_ms or history.out_of_reach(time)):
            self._break_off()
        if history.times and history.model is not None:
            self._observe_by_model(history.model, estimate, time)
            return
        distortion = self._distortion if history.times or history.model else Distortion(gain=size)
        expected = history.newest()
        aligned = align(
            estimate, self.heard, self._places, expected, ROUGH, self._turning, distortion
        )
        self._take(aligned, history.model and history.coefficients(aligned.band), time)

    def outlook(
        self, start: float, end: float, stated: float, outage: float, deviations: float
    ) -> Outlook | None:
        """For beams used between these times; None until there is evidence of its error.

        Args:
            stated: The variance of the estimates' noise that the caller accounts for itself.
            outage: The user's target, and `deviations` a Gaussian's quantile for it.
        """
        history, model = self._history, self._history.model
        if model is None or not history.times:
            return None
        now, interval = history.times[0], model.interval_ms
        between = self.between_estimates(start, end)
        start, end = max(start - now, 0), max(end - now, 0)
        probe = interval * max(round(end / interval), 1)
        predictor = history.predictor(start, end, probe, between)
        band, worst, probed = history.predict(predictor)[0], predictor.worst, predictor.probed
        noise, space = model.noise, model.modes.space
        rows = np.ascontiguousarray(band[self._scored])
        due, worth = now + probe, min(1.0, math.sqrt(interval / probe))
        self._await(Pending(due, abs(probe - end), rows, space, probed + noise, noise, worth))
        if self._scores < _SCORES or self._calibration.evidence < _EVIDENCE:
            return None
        stated /= self._distortion.gain**2
        error = self._calibration.error(worst, noise, stated, -math.log(outage))
        if self._watch.caution > 1:
            error = error._replace(caution=error.caution * self._watch.caution)
        level = self._level.cautious(deviations)
        return Outlook(band[: len(self.heard)], space, error, noise, level, self._turning)

    def between_estimates(self, start: float, end: float) -> bool:
        """Whether the window has times of which estimates this far apart tell nothing."""
        model = self._history.model
        if model is None or self.trust >= model.needs:
            return False
        place = (end - self.time_ms) / model.interval_ms
        return end > start or abs(place - round(place)) > 0.02

    def chore(self) -> bool:
        """Do one stage of refitting the model, if that is due. False if there was nothing to do."""
        if not self.untidy:
            return False
        self._refit = self._refit or self._refitting()
        if next(self._refit, True):
            self._refit = None
        return True

    @property
    def untidy(self) -> bool:
        due = self._until_refit <= 0 and len(self._history.times) >= _FIRST_FIT
        return due or self._refit is not None

    @property
    def overdue(self) -> int:
        """For how many estimates a refit has been waiting; negative if none is due."""
        return -self._until_refit

    @property
    def pace(self) -> float:
        """The stages of refitting that each step should do, on average."""
        return (_STAGES if len(self.heard) == 1 else _BAND_STAGES) / self._refit_wait()

    def _refit_wait(self) -> int:
        return min(max(int(_REFIT_SHARE * self._taken), _REFIT_LEAST), _REFIT_MOST)

    def _observe_by_model(self, model: Model, estimate: Complexes, time: float) -> None:
        history, watch, noise = self._history, self._watch, model.noise
        lead = time - self.time_ms
        predictor = history.predictor(lead, lead, lead)
        band, expected, along = history.predict(predictor)
        white = noise * estimate.shape[1]
        doubt = Doubt(
            watch.usual * (predictor.energy + white), white, 0.5 * watch.usual * (along + noise)
        )
        aligned = align(
            estimate, self.heard, self._places, band, doubt, self._turning, self._distortion
        )
        modal = history.coefficients(aligned.band)
        miss, energy = surprise(modal, expected, predictor.variances, noise)
        suspect, self._suspect = self._suspect, None
        if watch.is_wild(miss) and len(history.times) > 1:
            if suspect is None:
                self._suspect, self.shaken = (aligned, time), True
                return
            # Two in a row: the channel has jumped, and may well go on moving as it did.
            self._break_off()
            self._take(suspect[0], history.coefficients(suspect[0].band), suspect[1])
            self.observe(estimate, time, self._noise)
            return
        watch.note(miss, energy)
        self._jolts += (min(aligned.jolt, 2 * CLEAR) - self._jolts) / CLEAR
        self._turning |= self._jolts > _JOLTS
        self._score(aligned.band, time, model.interval_ms)
        self._take(aligned, modal, time)
        if watch.changed:
            self._start_over(keep=_FIRST_FIT - 1)
        elif watch.stale:
            self._until_refit = min(self._until_refit, _REFIT_LEAST)

    def _take(self, aligned: Aligned, modal: Complexes | None, time: float) -> None:
        self._distortion = aligned.distortion
        self._history.push(aligned.band, modal, time, aligned.distortion)
        self._level.note(aligned.distortion.gain)
        self.shaken = self._level.unconfirmed
        self._until_refit -= 1
        self._taken += 1

    def _await(self, forecast: Pending) -> None:
        """Of several forecasts for one estimate, keep the one that it tests best."""
        pending = self._pending
        if not pending or forecast.due_ms > pending[-1].due_ms:
            pending.append(forecast)
        elif forecast.due_ms == pending[-1].due_ms and forecast.off_ms < pending[-1].off_ms:
            pending[-1] = forecast

    def _score(self, band: Complexes, time: float, interval: float) -> None:
        pending = self._pending
        while pending and pending[0].due_ms < time + 0.35 * interval:
            forecast = pending.popleft()
            if forecast.due_ms > time - 0.5 * interval:
                rows = band[self._scored] * self.heard[self._scored, None]
                self._calibration.score(forecast, rows)
                self._scores += 1

    def _start_over(self, keep: int) -> None:
        """Forget the model, and all but the newest estimates."""
        self._history.forget(keep)
        self._history.adopt(None)
        self._calibration, self._watch = Calibration(self._history.num_antennas), Watch()
        self._pending.clear()
        self._refit = None
        self._until_refit = self._scores = 0
        self._taken = keep
        self._turning, self._jolts = True, 0.0

    def _break_off(self) -> None:
        """Start a new run of estimates, which has nothing but its motion from the last."""
        history = self._history
        history.forget()
        self._pending.clear()
        self._taken = 0
        self._refit = self._suspect = None
        if history.model is not None:
            history.adopt(history.model.forgetting_modes())
            self._until_refit = _KEPT_MOTION

    def _refitting(self) -> Iterator[None]:
        history = self._history
        estimates, times, (phases, slopes) = history.record()
        interval = usual_interval(times)
        untouched = False
        if len(times) >= _PHASE_EVIDENCE:
            if (gaps := unseen_gaps(estimates, self.heard, slopes)).any():
                self._places[1:] += np.cumsum(gaps)
                self._start_over(keep=0)
                return
            modes = history.model and history.model.modes
            if_turned, if_not = unpredictability(estimates, times, phases, interval, modes)
            # Turning takes one real dimension out of every error, which may be half of it.
            plain = if_not < min(if_turned, _TELLING) and len(times) >= 3 * _PHASE_EVIDENCE
            untouched = self._turning and (plain or if_not < min(2.5 * if_turned, _COHERENT))
            if not self._turning and min(if_turned, if_not) > _SCRAMBLED:
                self._start_over(keep=1)
                return
        if untouched:
            estimates *= np.exp(1j * phases).astype(np.complex64)[:, None, None]
        noise = None if self._noise is None else self._noise / self._distortion.gain**2
        even = evenly_spaced(estimates, times, interval)
        coherent = untouched or not self._turning
        model = yield from fit(even, interval, noise, self._doppler_hz, coherent)
        if untouched:
            history.unturn()
            self._distortion, self._turning, self._jolts = (
                self._distortion._replace(phase=0.0),
                False,
                0.0,
            )
        history.adopt(model)
        history.foresee()
        self._until_refit = self._refit_wait()
