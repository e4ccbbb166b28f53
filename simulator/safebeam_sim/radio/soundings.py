"""Which entries of the channel each sounding covers."""

import numpy as np

from safebeam.numerics.arrays import Flags, Indices
from safebeam_sim.scenario import Scenario


class Schedule:
    """Terminals take turns, and those of one turn share the comb's offsets among them."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        csi, subbands = scenario.csi, np.arange(scenario.subbands)
        self._csi, self._antennas, self._rng = csi, scenario.antennas, rng
        place, self._turns = np.divmod(
            np.arange(scenario.users) // scenario.terminal_antennas, csi.turns
        )
        parts = np.array([np.isin(subbands, part) for part in np.array_split(subbands, csi.hops)])
        self._hops = parts[:, :, None] & (subbands[:, None] % csi.comb == place % csi.comb)

    def take(self, slots: Indices) -> Flags:
        """For the next `slots`, (slots, subbands, users, antennas), or with 1 for all antennas."""
        csi = self._csi
        lap, turn = np.divmod(slots // csi.interval_slots, csi.turns)
        sounded: Flags = self._hops[lap % csi.hops] & (self._turns == turn[:, None, None])
        if not csi.missing_antennas:
            return sounded[..., None]
        working = self._rng.random((len(slots), 1, 1, self._antennas)) >= csi.missing_antennas
        return sounded[..., None] & working
