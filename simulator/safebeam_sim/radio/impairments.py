"""What a radio adds to each user's every estimate, and does not state: a phase, a delay, a gain."""

import numpy as np

from safebeam.numerics.arrays import Complexes
from safebeam_sim.radio.channels import frequencies_khz
from safebeam_sim.scenario import Scenario


class Impairments:
    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._csi, self._frequencies_khz = scenario.csi, frequencies_khz(scenario)[:, None]
        self._phase_rng, self._timing_rng, self._gain_rng = rng.spawn(3)

    def applied_to(self, csi: Complexes) -> Complexes:
        """For `csi` of shape (slots, subbands, users, antennas)."""
        options, each = self._csi, (len(csi), 1, csi.shape[2])
        if not (options.random_phase or options.timing_ns or options.gain_db):
            return csi
        delays_ns = options.timing_ns * self._timing_rng.uniform(-1, 1, each)
        cycles = options.random_phase * self._phase_rng.random(each)
        cycles = cycles - 1e-6 * delays_ns * self._frequencies_khz
        gains = 10 ** (options.gain_db * self._gain_rng.standard_normal(each) / 20)
        impaired: Complexes = csi * (gains * np.exp(2j * np.pi * cycles))[..., None]
        return impaired
