"""What comes and goes at each terminal: the terminal itself, its data, and interference."""

import numpy as np

from safebeam.numerics.arrays import Flags
from safebeam_sim.scenario import Scenario


class OnOff:
    """Each terminal is on, and then off, for independent geometric numbers of slots.

    Args:
        on_slots, off_slots: The means. Without the first, all are on for ever.
    """

    def __init__(
        self, on_slots: float | None, off_slots: float, scenario: Scenario, rng: np.random.Generator
    ) -> None:
        self._stop, self._start = 0.0 if on_slots is None else 1 / on_slots, 1 / off_slots
        self._rows, self._rng = scenario.terminal_antennas, rng
        self._on = rng.random(scenario.terminals) < self._start / (self._start + self._stop)

    def take(self, count: int) -> Flags:
        """Who is on in the next `count` slots, as (count, users)."""
        block = np.ones((count, self._on.size), np.bool_)
        if self._stop:
            for slot, draws in enumerate(self._rng.random(block.shape)):
                stays, starts = draws >= self._stop, draws < self._start
                block[slot] = self._on = np.where(self._on, stays, starts)
        return block.repeat(self._rows, axis=1)
