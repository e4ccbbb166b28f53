"""Bursts from other cells. Each terminal has its own, at its receiver and in its soundings."""

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam_sim.radio.gaussian import circular, steering
from safebeam_sim.radio.traffic import OnOff
from safebeam_sim.scenario import Scenario


class Bursts:
    """Those in soundings are in proportion to `gain`, each user's mean power of an entry."""

    def __init__(self, scenario: Scenario, gain: Reals, rng: np.random.Generator) -> None:
        keys = self._keys = scenario.interference
        down, up, self._rng = rng.spawn(3)
        self._at_receivers = OnOff(keys.burst_slots, keys.gap_slots, scenario, down)
        self._in_soundings = OnOff(keys.burst_slots, keys.gap_slots, scenario, up)
        angles = rng.uniform(-np.pi / 2, np.pi / 2, scenario.terminals)
        waves = steering(angles.repeat(scenario.terminal_antennas), scenario.antennas)
        self._waves = np.sqrt(gain)[:, None] * waves

    def at_receivers(self, count: int) -> Reals:
        """Its power in the next `count` slots, as (count, users), in multiples of the noise's."""
        if self._keys.receiver_db is None:
            return np.zeros((count, len(self._waves)))
        return np.where(self._at_receivers.take(count), 10 ** (self._keys.receiver_db / 10), 0.0)

    def added_to(self, csi: Complexes) -> Complexes:
        """Another cell's terminal sends its own pilots, which reach the array from one angle."""
        if self._keys.sounding_db is None:
            return csi
        sizes = self._in_soundings.take(len(csi)) * 10 ** (self._keys.sounding_db / 20)
        pilots = sizes[:, None] * circular(self._rng, csi.shape[:3])
        disturbed: Complexes = csi + pilots[..., None] * self._waves
        return disturbed
