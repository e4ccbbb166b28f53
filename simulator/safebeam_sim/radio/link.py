"""A scenario's radio link, produced in blocks of slots."""

from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.spec import Spec
from safebeam_sim.radio.channels import Multipath, Ofdm, Simulated, Source
from safebeam_sim.radio.clustered import Clustered
from safebeam_sim.radio.drifting import Drifting
from safebeam_sim.radio.estimation import make_estimator
from safebeam_sim.radio.impairments import Impairments, PeakScaling
from safebeam_sim.radio.interference import Bursts
from safebeam_sim.radio.soundings import Schedule
from safebeam_sim.radio.tr38901 import Tr38901
from safebeam_sim.radio.traces import measured
from safebeam_sim.radio.traffic import OnOff
from safebeam_sim.scenario import Scenario


class Block(NamedTuple):
    """Consecutive slots. Absent users have channels too, so traffic does not change the fading.

    In a band, `H`, `csi` and `sounded` have the subbands as their second axis.
    """

    H: Complexes  # (slots, users, antennas) the truth
    csi: Complexes  # (slots, users, antennas) as measured in that slot, before any delay
    present: Flags  # (slots, users)
    fed_back: Flags  # (slots,) whether this slot's CSI reaches the base station
    sounded: Flags  # (slots, users, antennas or 1) what `csi` covers; it has zeros elsewhere
    interference: Reals  # (slots, users) from other cells, in multiples of the noise power
    has_data: Flags  # (slots, users) whether there is data for it, if it is present


class Link:
    """Channels and CSI that depend on the seed, and not on the controller or on block lengths.

    Attributes:
        spec: What the base station asks for, with the error model that it states.
    """

    def __init__(self, scenario: Scenario) -> None:
        *rngs, data = np.random.default_rng(scenario.seed).spawn(9)
        fading, errors, presence, self._loss_rng, subcarriers, impairments, schedule, bursts = rngs
        self._source: Source
        if scenario.trace.file is None:
            self._source = Ofdm(_multipath(scenario, fading), scenario, subcarriers)
        else:
            self._source = measured(scenario)
        self._estimator = make_estimator(scenario, self._source.statistics, errors)
        gain, traffic = self._source.statistics.gain, scenario.traffic
        self._bursts = Bursts(scenario, gain, bursts)
        self._impairments = Impairments(scenario, gain, impairments)
        self._schedule, self._scaling = Schedule(scenario, schedule), PeakScaling(scenario)
        self._presence = OnOff(traffic.stay_slots, traffic.away_slots, scenario, presence)
        self._data = OnOff(traffic.data_slots, traffic.idle_slots, scenario, data)
        self._csi = scenario.csi
        self._shape = (*scenario.band_shape, scenario.users, -1)
        self._next = 0
        error = None if self._csi.withhold else self._estimator.error(self._csi.stated_scale)
        self.spec = Spec(**scenario.spec.model_dump(), error=error)

    def take(self, count: int) -> Block:
        """The next `count` slots."""
        slots = np.arange(self._next, self._next + count)
        self._next += count
        arrives = self._loss_rng.random(count) >= self._csi.loss
        scored, middles = self._source.take(count)
        rows = middles.reshape(-1, *middles.shape[2:])
        truth, csi = self._estimator.observe(rows)
        if truth is not rows:  # some models add their error to the truth
            scored = scored + (truth - rows).reshape(scored.shape)
        csi = self._impairments.applied_to(self._bursts.added_to(csi.reshape(middles.shape)))
        sounded, due = self._schedule.take(slots), slots % self._csi.interval_slots == 0
        if not sounded.all():
            csi *= sounded
        if self._csi.peak_scaled:
            csi[due] = self._scaling.applied_to(csi[due])
        return Block(
            scored.reshape(count, *self._shape),
            csi.reshape(count, *self._shape),
            present=self._presence.take(count),
            fed_back=arrives & due,
            sounded=sounded.reshape(count, *self._shape),
            interference=self._bursts.at_receivers(count),
            has_data=self._data.take(count),
        )


def _multipath(scenario: Scenario, rng: np.random.Generator) -> Multipath:
    if scenario.channel.from_sionna:
        return Tr38901(scenario, rng)
    if scenario.channel.fading == "drifting":
        return Drifting(scenario, rng)
    return Simulated(scenario, rng) if scenario.gaussian_fading else Clustered(scenario, rng)
