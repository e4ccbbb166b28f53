"""One user's recent estimates, aligned, and the predictors that fit their times."""

import math
from collections import deque
from itertools import accumulate, islice, pairwise

import numpy as np

from safebeam.forecast.alignment import Distortion
from safebeam.forecast.doppler import Singles
from safebeam.forecast.grid import for_ages
from safebeam.forecast.model import Model
from safebeam.forecast.modes import tiling, to_modes
from safebeam.forecast.wiener import Predictor, predict, predictor
from safebeam.numerics.arrays import Complexes, Reals

# Estimates that a model is fitted on: the most, and the fewest that a wide band is cut down to.
_LONGEST, _SHORTEST, _ENTRIES = 192, 64, 2**17
_TAPS, _BAND_TAPS = 12, 8  # a band has less need to average its noise over time
_REACH = 40.0  # intervals: an estimate older than this is of no use to a prediction
_TICKS = 256  # in an interval; times that agree to one of these share a predictor
_KEPT_PREDICTORS = 16
# Cycles, at the speed of its usual ray, by which a channel may turn unseen.
_SMOOTH = 0.07  # across a gap that a cubic bridges to within 1%
_ROUGH = 0.4  # across one that it bridges when time is short; the errors are measured either way
_UNNOTICED = 0.001  # within the rounding of a time ahead


class History:
    """Rings, in which older entries follow the newest.

    Attributes:
        times: Of the estimates, newest first.
        model: What `predict` goes by.
        hurried: Whether a quick predictor is better than the best.
    """

    def __init__(self, num_subbands: int, num_antennas: int) -> None:
        length, tiles = tiling(num_subbands)
        capacity = min(max(_ENTRIES // (num_subbands * num_antennas), _SHORTEST), _LONGEST)
        self.times: deque[float] = deque(maxlen=capacity)
        self.model: Model | None = None
        self.num_antennas, self.hurried = num_antennas, False
        self._bands = np.zeros((capacity, length * tiles, num_antennas), np.complex64)
        self._turns = np.zeros((capacity, 2))  # the phase and the slope taken off each
        depth = _TAPS if num_subbands == 1 else _BAND_TAPS
        self._recent = np.zeros((depth, length, tiles, num_antennas), np.complex128)
        self._pushed = 0
        self._ticks: tuple[int, ...] = ()  # between the recent estimates, newest first
        self._predictors: dict[tuple[object, ...], Predictor] = {}
        self._asked: deque[tuple[float, float, float, bool]] = deque(maxlen=2)
        self._speed, self._grain = 1.0, 1  # cycles in a tick, and the ticks that times round to
        self._predicted: tuple[Predictor, tuple[Complexes, Complexes, float]] | None = None

    def newest(self) -> Complexes:
        """Zeros, if there has been none."""
        return np.array(self._bands[-self._pushed % len(self._bands)], np.complex128)

    def record(self) -> tuple[Singles, Reals, Reals]:
        """Copies of the estimates, their times, and their phases and slopes, oldest first."""
        rows = (np.arange(len(self.times))[::-1] - self._pushed) % len(self._bands)
        return self._bands[rows], np.array(self.times)[::-1], self._turns[rows].T

    def coefficients(self, band: Complexes) -> Complexes:
        assert self.model is not None
        modal = np.empty(self._recent.shape[1:], np.complex128)
        to_modes(band, self.model.modes, modal)
        return modal

    def push(
        self, band: Complexes, modal: Complexes | None, time: float, distortion: Distortion
    ) -> None:
        """Add an estimate, with its `coefficients` if there is a model."""
        self._pushed, self._predicted = self._pushed + 1, None
        self._bands[-self._pushed % len(self._bands)] = band
        self._turns[-self._pushed % len(self._bands)] = distortion.phase, distortion.slope
        if self.model is not None:
            self._recent[-self._pushed % len(self._recent)] = modal
            gap = (self._in_ticks(time - self.times[0]),) if self.times else ()
            self._ticks = (*gap, *self._ticks)[: len(self._recent) - 1]
        self.times.appendleft(time)

    def forget(self, keep: int = 0) -> None:
        """Drop all but the newest estimates."""
        while len(self.times) > keep:
            self.times.pop()
        self._ticks = self._ticks[: max(keep - 1, 0)]

    def unturn(self) -> None:
        """Give every estimate back the phase that it came with. A new model must follow."""
        self._bands *= np.exp(1j * self._turns[:, 0]).astype(np.complex64)[:, None, None]
        self._turns[:, 0] = 0

    def adopt(self, model: Model | None) -> None:
        self.model = model
        self._predictors.clear()
        if model is not None:
            self._speed = (model.spectra.spread + abs(model.spectra.centroid)) / _TICKS + 1e-12
            self._grain = 2 ** int(math.log2(min(max(_UNNOTICED / self._speed, 1), _TICKS / 8)))
            times = list(islice(self.times, len(self._recent)))
            self._ticks = tuple(self._in_ticks(a - b) for a, b in pairwise(times))
            for age in range(len(times)):
                band = self._bands[(age - self._pushed) % len(self._bands)].astype(np.complex128)
                to_modes(band, model.modes, self._recent[(age - self._pushed) % len(self._recent)])

    def predictor(self, start: float, end: float, probe: float, between: bool = False) -> Predictor:
        """For these milliseconds after the newest estimate, which may lie `between` others.

        A new one is costly, so a slow channel's uneven estimates borrow that of even ones.
        """
        assert self.model is not None
        self._asked.append((start, end, probe, between))
        grain, ticks = self._grain, self._ticks
        scale = _TICKS / (grain * self.model.interval_ms)
        ahead = [grain * round(min(scale * time, 1e12)) for time in (start, end, probe)]
        widest = (_ROUGH if self.hurried else _SMOOTH) / self._speed
        if ticks.count(_TICKS) == len(ticks) or not 0 < min(ticks) <= max(ticks) < widest:
            return self._for_ticks(ticks, between, *ahead)
        ages = np.array((0, *accumulate(ticks))) / _TICKS
        even = self._for_ticks((_TICKS,) * min(int(ages[-1]), len(ticks)), between, *ahead)
        return Predictor(for_ages(even.taps, ages), *even[1:])

    def _for_ticks(self, ticks: tuple[int, ...], between: bool, *ahead: int) -> Predictor:
        assert self.model is not None
        known = self._predictors.get(key := (ticks, between, ahead))
        if known is None:
            if len(self._predictors) >= _KEPT_PREDICTORS:
                del self._predictors[next(iter(self._predictors))]
            ages = np.cumsum((0.0, *ticks)) / _TICKS
            spectra = self.model.between if between and self.model.between else self.model.spectra
            times = (each / _TICKS for each in ahead)
            known = self._predictors[key] = predictor(
                self.model, spectra, ages[ages < _REACH], *times
            )
        return known

    def foresee(self) -> None:
        """Work out the predictors that the next step is likely to ask for."""
        for times in list(self._asked):
            self.predictor(*times)

    def predict(self, by: Predictor) -> tuple[Complexes, Complexes, float]:
        """As `wiener.predict`. The last forecast often is the one that tests the next estimate."""
        assert self.model is not None
        if self._predicted is None or self._predicted[0] is not by:
            newest = -self._pushed % len(self._recent)
            found = predict(self._recent, newest, by.taps, by.variances, self.model.modes)
            self._predicted = by, found
        return self._predicted[1]

    def out_of_reach(self, time: float) -> bool:
        model = self.model
        return model is not None and time - self.times[0] > _REACH * model.interval_ms

    def _in_ticks(self, duration_ms: float) -> int:
        assert self.model is not None
        return round(min(duration_ms / self.model.interval_ms, 1e9) * _TICKS)
