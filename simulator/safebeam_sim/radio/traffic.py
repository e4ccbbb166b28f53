"""Users coming and going."""

import numpy as np

from safebeam.numerics.arrays import Flags
from safebeam_sim.scenario.model import Traffic


class Presence:
    """Each user stays, and stays away, for independent geometric numbers of slots."""

    def __init__(self, traffic: Traffic, num_users: int, rng: np.random.Generator) -> None:
        self._leave = 0.0 if traffic.stay_slots is None else 1 / traffic.stay_slots
        self._join = 1 / traffic.away_slots
        self._rng = rng
        self._present = rng.random(num_users) < self._join / (self._join + self._leave)

    def take(self, count: int) -> Flags:
        """Who is present in the next `count` slots, as (count, users)."""
        block = np.ones((count, self._present.size), np.bool_)
        if self._leave:
            for slot, draws in enumerate(self._rng.random(block.shape)):
                stays, joins = draws >= self._leave, draws < self._join
                block[slot] = self._present = np.where(self._present, stays, joins)
        return block
