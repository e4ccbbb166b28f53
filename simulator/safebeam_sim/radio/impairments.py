"""What a radio does to its estimates, and does not state.

Estimates are (slots, subbands, users, antennas). A terminal's rows are one report, and fare alike.
"""

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam_sim.radio.channels import frequencies_khz
from safebeam_sim.radio.gaussian import circular
from safebeam_sim.scenario import Scenario


class Impairments:
    """A new phase, delay and gain in each report; a reciprocity error and junk tones that stay.

    Args:
        gain: Each user's mean power of an entry.
    """

    def __init__(self, scenario: Scenario, gain: Reals, rng: np.random.Generator) -> None:
        csi, self._rows = scenario.csi, scenario.terminal_antennas
        self._csi, self._frequencies_khz = csi, frequencies_khz(scenario)[:, None]
        self._phase_rng, self._timing_rng, self._gain_rng, self._junk_rng, fixed = rng.spawn(5)
        levels, angles = fixed.standard_normal((2, scenario.antennas))
        angles *= np.radians(csi.reciprocity_deg)
        self._chains = 10 ** (csi.reciprocity_db * levels / 20) * np.exp(1j * angles)
        self._junk_tones = fixed.permutation(scenario.subbands)[: csi.junk_tones]
        self._junk_size = np.sqrt(gain * 10 ** (csi.junk_db / 10))[:, None]

    def applied_to(self, csi: Complexes) -> Complexes:
        """The estimates as the radio gives them. `csi` may be overwritten."""
        options = self._csi
        if options.reciprocity_db or options.reciprocity_deg:
            csi *= self._chains
        if options.junk_tones:
            shape = len(csi), options.junk_tones, *csi.shape[2:]
            csi[:, self._junk_tones] = self._junk_size * circular(self._junk_rng, shape)
        if options.random_phase or options.timing_ns or options.gain_db:
            each = len(csi), 1, csi.shape[2] // self._rows
            delays_ns = options.timing_ns * self._timing_rng.uniform(-1, 1, each)
            cycles = options.random_phase * self._phase_rng.random(each)
            cycles = cycles - 1e-6 * delays_ns * self._frequencies_khz
            gains = 10 ** (options.gain_db * self._gain_rng.standard_normal(each) / 20)
            csi = csi * (gains * np.exp(2j * np.pi * cycles)).repeat(self._rows, 2)[..., None]
        return csi


class PeakScaling:
    """Each report is divided by its largest entry, and the stack restores only the mean level.

    It multiplies by ``√(Σ energy / Σ (energy / peak²))``, over the terminal's reports so far.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._rows = scenario.terminal_antennas
        self._sums = np.zeros((2, scenario.users // self._rows))

    def applied_to(self, csi: Complexes) -> Complexes:
        """For the slots that have soundings, with zeros where nothing was sounded."""
        for report in csi:
            powers = (np.abs(report) ** 2).reshape(len(report), self._sums.shape[1], -1)
            energy, peak = powers.sum(axis=(0, 2)), powers.max(axis=(0, 2))
            heard = peak > 0
            self._sums[:, heard] += energy[heard], energy[heard] / peak[heard]
            peak[heard] = self._sums[0, heard] / self._sums[1, heard] / peak[heard]
            report *= np.sqrt(peak).repeat(self._rows)[:, None]
        return csi
