"""Which subbands a user sounds together, and so the parts of its band.

Subbands that are new make a part, or join a young one that was sounded with them. A part is split
by a mask that comes again and leaves out a third of it or more. Whatever else a sounding lacks is
a gap in its part. A settled part that is split goes on serving until its heirs have been scored.
"""

import numpy as np

from safebeam.forecast.modes import work_size
from safebeam.forecast.observe.intake import SETTLED
from safebeam.forecast.state import State
from safebeam.numerics.arena import new_arena
from safebeam.numerics.arrays import Flags, Indices

_REMEMBERED = 128  # masks of each user
_SCORED = 12  # estimates, by which a part has a forecast


class Partition:
    def __init__(self, state: State) -> None:
        self._state = state
        self._whole = np.ones((1, state.layout[0]), np.bool_)
        self._seen: dict[int, dict[bytes, int]] = {}  # by slot, how often each mask has come
        self._retiring: dict[int, int] = {}  # likewise, the part that was split

    def follow(self, slots: Indices, masks: Flags | None) -> None:
        """Give these users parts for their `masks`, (users, subbands); by default for all."""
        users = self._state.users
        for slot in slots.tolist() if self._retiring else ():
            self._retire(slot)
        if masks is None:
            if np.logical_and.reduce(users["covered"][slots]):
                return
            masks = self._whole.repeat(len(slots), axis=0)
        for slot, first, mask in zip(slots.tolist(), users["part"][slots], masks, strict=True):
            if not first:
                self._seen[slot] = {}
            seen, key = self._seen[slot], mask.tobytes()
            seen[key] = times = seen.pop(key, 0) + 1
            if len(seen) > _REMEMBERED:
                del seen[next(iter(seen))]
            if times <= 2:
                self._refine(slot, mask, repeats=times == 2)

    def _refine(self, slot: int, mask: Flags, repeats: bool) -> None:
        state, new = self._state, mask.copy()
        parts = {index: state.tracks[index].subbands for index in self._heirs(slot)}
        for subbands in parts.values():
            new[subbands] = False
        state.users["covered"][slot] = new.sum() + sum(map(len, parts.values())) == len(mask)
        for index, subbands in parts.items():
            inside = mask[subbands]
            young = state.parts["head"][index] < SETTLED
            if repeats and 0 < 3 * inside.sum() <= 2 * len(inside):
                if young or self._retiring.setdefault(slot, index) != index:
                    state.drop_part(index)
                self._add(slot, subbands[inside])
                self._add(slot, subbands[~inside])
            elif new.any() and inside.any() and young:
                state.drop_part(index)
                new[subbands] = True
        if new.any():
            self._add(slot, new.nonzero()[0])

    def _heirs(self, slot: int) -> list[int]:
        retiring = self._retiring.get(slot)
        return [index for index in self._state.parts_of(slot) if index != retiring]

    def _retire(self, slot: int) -> None:
        state = self._state
        if not state.users["part"][slot]:  # the slot has a new user
            self._retiring.pop(slot, None)
        elif slot in self._retiring:
            taken = state.parts["head"][self._heirs(slot)]
            if taken.any() and taken[taken > 0].min() >= _SCORED:
                state.drop_part(self._retiring.pop(slot))

    def _add(self, slot: int, subbands: Indices) -> None:
        state = self._state
        index = state.add_part(slot, subbands)
        if (size := work_size(state.parts, index, state.arena)) > len(state.arena):
            state.arena = new_arena(size)
