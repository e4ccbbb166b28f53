"""A scenario's radio link, produced in blocks of slots."""

from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags
from safebeam.spec import Spec
from safebeam_sim.radio.channels import Multipath, Ofdm, Simulated, Source
from safebeam_sim.radio.clustered import Clustered
from safebeam_sim.radio.estimation import make_estimator
from safebeam_sim.radio.impairments import Impairments
from safebeam_sim.radio.tr38901 import Tr38901
from safebeam_sim.radio.traces import measured
from safebeam_sim.radio.traffic import Presence
from safebeam_sim.scenario import Scenario


class Block(NamedTuple):
    """Consecutive slots. Absent users have channels too, so traffic does not change the fading.

    In a band, `H` and `csi` have the subbands as their second axis.
    """

    H: Complexes  # (slots, users, antennas) the truth
    csi: Complexes  # (slots, users, antennas) as measured in that slot, before any delay
    present: Flags  # (slots, users)
    fed_back: Flags  # (slots,) whether this slot's CSI reaches the base station


class Link:
    """Channels and CSI that depend on the seed, and not on the controller or on block lengths.

    Attributes:
        spec: What the base station asks for, with the error model that it states.
    """

    def __init__(self, scenario: Scenario) -> None:
        rngs = np.random.default_rng(scenario.seed).spawn(6)
        fading, errors, traffic, self._loss_rng, subcarriers, impairments = rngs
        self._source: Source
        if scenario.trace.file is None:
            self._source = Ofdm(_multipath(scenario, fading), scenario, subcarriers)
        else:
            self._source = measured(scenario)
        self._estimator = make_estimator(scenario, self._source.statistics, errors)
        self._impairments = Impairments(scenario, impairments)
        self._presence = Presence(scenario.traffic, scenario.users, traffic)
        self._csi = scenario.csi
        self._shape = (*scenario.band_shape, scenario.users, scenario.antennas)
        self._next = 0
        error = None if self._csi.withhold else self._estimator.error(self._csi.stated_scale)
        self.spec = Spec(**scenario.spec.model_dump(), error=error)

    def take(self, count: int) -> Block:
        """The next `count` slots."""
        slots = np.arange(self._next, self._next + count)
        self._next += count
        arrives = self._loss_rng.random(count) >= self._csi.loss
        scored, sounded = self._source.take(count)
        rows = sounded.reshape(-1, *sounded.shape[2:])
        truth, csi = self._estimator.observe(rows)
        if truth is not rows:  # some models add their error to the truth
            scored = scored + (truth - rows).reshape(scored.shape)
        return Block(
            scored.reshape(count, *self._shape),
            self._impairments.applied_to(csi.reshape(sounded.shape)).reshape(count, *self._shape),
            present=self._presence.take(count),
            fed_back=arrives & (slots % self._csi.interval_slots == 0),
        )


def _multipath(scenario: Scenario, rng: np.random.Generator) -> Multipath:
    if scenario.channel.from_sionna:
        return Tr38901(scenario, rng)
    return Simulated(scenario, rng) if scenario.gaussian_fading else Clustered(scenario, rng)
