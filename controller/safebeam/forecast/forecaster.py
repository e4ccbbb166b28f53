"""The forecast's one door: soundings go in, and each user's mean channel and error come out."""

from typing import NamedTuple

import numpy as np

from safebeam.band import EVEN, Errors
from safebeam.forecast.ageing import Ageing
from safebeam.forecast.learn.refits import Refits
from safebeam.forecast.observe.intake import observe
from safebeam.forecast.observe.partition import Partition
from safebeam.forecast.observe.reading import Sounding
from safebeam.forecast.predict.outlook import Outlook, foresee, new_outlook
from safebeam.forecast.predict.posing import detect_given, pose
from safebeam.forecast.predict.prospects import Prospects, assess, sample
from safebeam.forecast.predict.statement import Statement
from safebeam.forecast.predict.window import Window
from safebeam.forecast.state import State, new_track
from safebeam.forecast.static.present import denoise
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, Singles
from safebeam.solution import Reason

_SAMPLED_SUBBANDS = 8  # from which users are compared; more would choose hardly better


class Forecast(NamedTuple):
    """The channels that beams are to be designed for."""

    H: Complexes  # (subbands, users, antennas) their means
    errors: Errors
    scales: Reals  # as in `Band`
    eligible: Flags  # (subbands, users) where a promise may be made
    powers: Reals  # (users,) the mean of a row of `H`
    outlook: Outlook | None  # the rest; None for channels that were given with their whole error


class Forecaster:
    """For one size of band. Each user is known by the slot that `add_user` gives it.

    Attributes:
        layout: The numbers of subbands and of antennas.
    """

    def __init__(self, num_subbands: int, num_antennas: int, ageing: Ageing) -> None:
        self.layout = num_subbands, num_antennas
        self._state = State(num_subbands, num_antennas)
        self._partition = Partition(self._state)
        self.refits = Refits(self._state, ageing)

    @property
    def user_bytes(self) -> int:
        """The most memory that one user can fill."""
        track = new_track(np.arange(self.layout[0]), self.layout[1])
        return sum(array.nbytes for array in track) - track.phasors.nbytes

    def add_user(self) -> int:
        return self._state.add_user()

    def drop_user(self, slot: int) -> None:
        self._partition.forget(slot)
        self._state.drop_user(slot)

    def measured_ms(self, slots: Indices) -> Reals:
        """The time of each user's newest estimate."""
        times_ms: Reals = self._state.users["measured"][slots]
        return times_ms

    def observe(self, slots: Indices, sounding: Sounding, sounded: Flags | None) -> Flags:
        """Take in a `sounding` with this mask, and say for each user whether it was news."""
        state = self._state
        self._partition.follow(slots, None if sounded is None else np.asarray(sounded.any(2)).T)
        fresh = np.zeros(len(slots), np.bool_)
        refits, waited = observe(state.arena, slots, state.users, state.parts, sounding, fresh)
        self.refits.note(refits, waited)
        return fresh

    def prospects(self, slots: Indices, statement: Statement, window: Window) -> Prospects:
        count = len(slots)
        out = Prospects(np.empty(count), np.empty(count), np.empty(count, np.bool_))
        assess(slots, self._state.users, self._state.parts, statement, window, out)
        return out

    def samples(self, slots: Indices) -> Singles:
        """A few newest rows of each user, (users, subbands, antennas), at about unit size."""
        num_subbands, num_antennas = self.layout
        out = np.zeros((len(slots), _SAMPLED_SUBBANDS, num_antennas), np.complex64)
        sample(slots, self._state.users, self._state.parts, num_subbands, out)
        return out

    def forecast(
        self, slots: Indices, statement: Statement, window: Window, stated: Errors, width: float
    ) -> Forecast:
        """For a `window`, with the `stated` errors, and for subbands of this `width`."""
        state = self._state
        outlook = new_outlook(self.layout[0], len(slots), self.layout[1])
        if foresee(state.arena, slots, state.users, state.parts, statement, window, outlook):
            denoise(state, slots, outlook)
        return self._posed(slots, outlook, stated, width)

    def as_given(self, slots: Indices, H: Complexes, whole: Errors, width: float) -> Forecast:
        """For mean channels `H` whose `whole` error is known, which need no past."""
        if width == 0 or len(H) == 1:
            eligible, powers = detect_given(self._state.users, slots, H, whole)
            return Forecast(H, whole, EVEN, eligible, powers, None)
        return self._posed(slots, given_outlook(H), whole, width)

    def _posed(self, slots: Indices, outlook: Outlook, stated: Errors, width: float) -> Forecast:
        errors, powers, even = pose(self._state.users, slots, outlook, stated, width)
        scales = EVEN if even else outlook.scales
        return Forecast(outlook.mean, errors, scales, outlook.eligible, powers, outlook)


def given_outlook(H: Complexes) -> Outlook:
    """That of mean channels to which no forecast adds any error."""
    outlook = new_outlook(*H.shape)._replace(mean=H)
    outlook.space[:] = np.eye(H.shape[2])
    for ones in (outlook.scales, outlook.backoffs, outlook.looks, outlook.eligible, outlook.static):
        ones.fill(1)
    for zeros in (outlook.unseen, outlook.raw, outlook.noises):
        zeros.fill(0)
    outlook.reasons.fill(Reason.UNPREDICTABLE)
    np.logical_not(H.any(axis=2), out=outlook.muted)
    return outlook
