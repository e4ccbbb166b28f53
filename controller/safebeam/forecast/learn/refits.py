"""When each user's model is fitted again, and how the new one takes the old one's place."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from safebeam.forecast.ageing import Ageing
from safebeam.forecast.learn.coherence import Compensation, chained
from safebeam.forecast.learn.fit import Model, Record, fit
from safebeam.forecast.observe.intake import reproject
from safebeam.forecast.state import LEADS, State, Tracks, User, Users
from safebeam.numerics.arena import arena
from safebeam.numerics.arrays import Indices, Reals

_STAGES, _AT_ONCE = 10, 2  # of a refit; and of those, what a sounding's share is rounded up to
_OWED = 16  # soundings, at most, whose share of the stages is still to be done
_GROWTH = 0.3  # estimates until the next, of those so far
_OWN = 6  # estimates after a jump, from which their own motion replaces the one inherited
_HABIT = 4  # records, in one of which a model that keeps up asks anew which offsets to compensate
_STALE, _HASTE = 1.25, 0.3  # innovations over those expected, from which that wait is cut to this


class Refits:
    """One user's refit runs at a time, in stages that are short enough to fit between steps."""

    def __init__(self, state: State, ageing: Ageing) -> None:
        self._state, self._ageing = state, ageing
        self._running: Iterator[None] | None = None
        self._observed: deque[Indices] = deque(maxlen=_OWED)  # each sounding's users
        self._left = 0  # stages for which there was no time

    @property
    def waiting(self) -> bool:
        """Soundings are owed nothing while no refit is due, whether or not `stages` is called."""
        if (self._observed or self._left) and self._running is None and self.overdue < 0:
            self._observed.clear()
            self._left = 0
        return bool(self._observed or self._left)

    @property
    def overdue(self) -> int:
        """For how many estimates a refit has waited at most; negative if none is due."""
        return int(np.maximum.reduce(self._lateness()))

    def note(self, slots: Indices) -> None:
        self._observed.append(slots)

    def stages(self) -> Iterator[None]:
        """As many as keep up with the new soundings. They may be cut short after any."""
        if self._observed:
            sounded = self._state.users.take(np.concatenate(self._observed))
            self._observed.clear()
            share = int(np.add.reduce(_STAGES / _AT_ONCE / self._waits(sounded))) + 1
            self._left = min(self._left, _STAGES) + _AT_ONCE * share
        while self._left:
            self._left -= 1
            if self._running is None:
                lateness = self._lateness()
                if lateness[slot := int(lateness.argmax())] < 0:
                    self._left = 0
                    return
                self._running = self._refit(slot)
            if next(self._running, True):
                self._running = None
            yield

    def _lateness(self) -> Indices:
        users = self._state.users
        return np.where(users["taken"], users["taken"] - users["due"], -1)

    def _refit(self, slot: int) -> Iterator[None]:
        """A user that has left or started again meanwhile keeps nothing of it."""
        before = self._state.users[slot].copy()
        record = _record(self._state, slot)
        yield
        model = yield from fit(record, self._ageing)
        yield
        user = self._state.users[slot]
        if (user["serial"], user["epoch"]) == (before["serial"], before["epoch"]):
            _adopt(self._state, slot, model, before["taken"])
            user["due"] = before["taken"] + self._waits(before)

    def _waits(self, users: Users) -> Reals:
        """At most a record's length, and less for a model that has been falling behind."""
        longest = self._state.tracks.times.shape[1] * (1 - (1 - _HASTE) * (users["usual"] > _STALE))
        waits: Reals = np.minimum(_GROWTH * users["taken"] + 1, longest)
        return waits


def _last(tracks: Tracks, user: User) -> Indices:
    """Where the rings hold the user's record. One place is for the next."""
    capacity = tracks.times.shape[1]
    ring: Indices = (np.arange(1 - min(user["taken"], capacity - 1), 1) + user["head"]) % capacity
    return ring


def _record(state: State, slot: int) -> Record:
    user, tracks = state.users[slot], state.tracks
    ring, radio, known = _last(tracks, user), None, user["modes"] > 0 or user["inherits"]
    rows, inherits = tracks.rows[slot].take(ring, axis=0), user["inherits"] and len(ring) < _OWN
    if known:
        reading, places = tuple(tracks.compensated[slot].tolist()), tracks.places[slot].copy()
        offsets = tracks.offsets[slot, ring] if user["modes"] else chained(rows, places, reading)
        radio = Compensation(reading, offsets, places)
    routine = user["taken"] // tracks.times.shape[1] % _HABIT == 0
    return Record(
        rows,
        tracks.times[slot, ring],
        tracks.heard[slot].copy(),
        radio,
        not inherits and (routine or user["usual"] > _STALE),
        float(user["stated_noise"] / user["unit"] ** 2),
        inherits,
        tracks.motion[slot].copy(),
        float(user["interval"]),
        float(user["noise"] * known),
    )


def _adopt(state: State, slot: int, model: Model, fitted: int) -> None:
    """Swap in a `model` of the record up to the estimate `fitted`."""
    user, tracks, (reading, offsets, places) = state.users[slot], state.tracks, model.compensation
    ring, late = _last(tracks, user), user["taken"] - fitted
    kept = ring[: max(len(ring) - late, 0)]
    if not (user["modes"] and np.array_equal(tracks.offsets[slot, kept], offsets[-len(kept) :])):
        since = chained(tracks.rows[slot, ring[-late - 1 :]], places, reading)
        joined = np.concatenate([offsets, offsets[-1] + since[1:]])
        tracks.offsets[slot, ring] = joined[-len(ring) :]
    groups = len(model.order)
    tracks.places[slot], tracks.space[slot], tracks.delay[slot] = places, model.space, model.delay
    tracks.powers[slot], tracks.motion[slot] = model.powers, model.motion
    tracks.order[slot, :groups] = model.order
    tracks.correlations[slot, :groups] = model.correlations
    tracks.compensated[slot] = reading
    for name in set(Model._fields).intersection(user.dtype.names):
        user[name] = getattr(model, name)
    # Once refits are rare, leads that were not asked for can wait for the ring to fill again.
    asked = min(max(int(user["asked"]).bit_length(), 2), len(LEADS))
    furthest = LEADS[asked - 1] if user["taken"] > LEADS[-1] else LEADS[-1]
    user["projected"] = min(len(ring), tracks.modal.shape[2] - LEADS[-1] + furthest)
    arena.run(reproject, state.layout, np.array([slot]), state.users, tracks)
