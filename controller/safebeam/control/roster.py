"""Which slot of the state each user has, by the caller's ids."""

import numpy as np

from safebeam.forecast.state import State, new_track
from safebeam.numerics.arrays import Indices

Ids = tuple[int, ...]

MOST_OBSERVED = 4096  # users that stay until they are forgotten
PATIENCE = 100  # steps for which any other user keeps its slot without being listed

_ABSENT_BYTES, _FEWEST_ABSENT = 2**29, 64  # beyond both, those that have been away longest go


def check_room(count: int) -> None:
    if count > MOST_OBSERVED:
        raise ValueError(
            f"user_ids would make over {MOST_OBSERVED} users; forget those that have left"
        )


class Roster:
    """A terminal has a slot too, for its rows' fairness, and with `one_loop` their margin."""

    def __init__(self, state: State, one_loop: bool) -> None:
        self.slots: dict[int, int] = {}  # in the order in which users came
        self._state, self._serial = state, 0
        self._free: list[int] = []
        self.terminals: dict[int, tuple[int, set[int]]] = {}  # each one's slot and users
        self._terminal_of: dict[int, int] = {}
        self._shared = ["terminal", "loop"][: 1 + one_loop]
        self._observed: set[int] = set()
        self._listed: Ids = ()  # in the last step
        self._absent: dict[int, int] = {}  # the step from which each has not been
        self._steps, self._seats = 0, self.find(())
        each = sum(array.nbytes for array in new_track(np.arange(state.layout[0]), state.layout[1]))
        self._most_absent = max(_ABSENT_BYTES // each, _FEWEST_ABSENT)

    def find(self, ids: Ids) -> Indices:
        """Slot 0 stands for a user that is not known."""
        slots = self.slots
        return np.array([slots[each] if each in slots else 0 for each in ids], np.intp)  # noqa: SIM401

    def observe(self, ids: Ids) -> Indices:
        """Seat users that stay until they are forgotten."""
        if not self._observed.issuperset(ids):
            check_room(len(self._observed.union(ids)))
            self._observed.update(ids)
            self._seat(ids)
        return self.find(ids)

    def join(self, ids: Ids, terminal_ids: Ids) -> None:
        """Make these users the rows of those terminals."""
        for user_id, terminal in zip(ids, terminal_ids, strict=True):
            if self._terminal_of.get(user_id) != terminal:
                self._leave(user_id)
                if terminal not in self.terminals:
                    self.terminals[terminal] = self._new_slot(), set()
                slot, members = self.terminals[terminal]
                members.add(user_id)
                self._terminal_of[user_id] = terminal
                for name in self._shared:
                    self._state.users[name][self.slots[user_id]] = slot

    def step(self, ids: Ids) -> Indices:
        """Seat the users of a step."""
        self._steps += 1
        if ids != self._listed:
            self._absent |= dict.fromkeys(
                set(self._listed).difference(ids, self._observed), self._steps
            )
            for user_id, left in list(self._absent.items()):
                crowded = len(self._absent) > self._most_absent and user_id not in ids
                if not (crowded or self._steps - left > PATIENCE):
                    break
                self.forget((user_id,))
            self._seat(ids)
            self._listed, self._seats = ids, self.find(ids)
        return self._seats

    def forget(self, ids: Ids) -> None:
        for user_id in ids:
            if user_id in self.slots:
                self._leave(user_id)
                self._vacate(self.slots.pop(user_id))
                self._observed.discard(user_id)
                self._absent.pop(user_id, None)
                self._listed = tuple(each for each in self._listed if each != user_id)
                self._seats = self.find(self._listed)

    def _seat(self, ids: Ids) -> None:
        for user_id in ids:
            if user_id in self._absent:
                del self._absent[user_id]
            elif user_id not in self.slots:
                self.slots[user_id] = self._new_slot()

    def _leave(self, user_id: int) -> None:
        if (terminal := self._terminal_of.pop(user_id, None)) is not None:
            self.terminals[terminal][1].remove(user_id)
            if not self.terminals[terminal][1]:
                self._vacate(self.terminals.pop(terminal)[0])

    def _new_slot(self) -> int:
        slot = self._free.pop() if self._free else len(self._state.users)
        self._serial += 1
        self._state.clear(slot, self._serial)
        return slot

    def _vacate(self, slot: int) -> None:
        self._state.clear(slot, serial=0)
        self._free.append(slot)
