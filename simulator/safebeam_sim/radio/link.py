"""A scenario's radio link, produced in blocks of slots."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from safebeam.files import read_channels
from safebeam.numerics.arrays import Complexes, Flags
from safebeam.spec import Spec
from safebeam_sim.radio.channels import Measured, Simulated, Source
from safebeam_sim.radio.estimation import make_estimator
from safebeam_sim.radio.traffic import Presence
from safebeam_sim.scenario import Scenario, with_overrides


class Block(NamedTuple):
    """Consecutive slots. Absent users have channels too, so traffic does not change the fading."""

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
        fading, errors, traffic, self._loss_rng = np.random.default_rng(scenario.seed).spawn(4)
        self._source: Source
        if scenario.trace.file is None:
            self._source = Simulated(scenario, fading)
        else:
            self._source = Measured(_read_trace(scenario))
        self._estimator = make_estimator(scenario, self._source.statistics, errors)
        self._presence = Presence(scenario.traffic, scenario.users, traffic)
        self._csi = scenario.csi
        self._next = 0
        error = None if self._csi.withhold else self._estimator.error(self._csi.stated_scale)
        self.spec = Spec(**scenario.spec.model_dump(), error=error)

    def take(self, count: int) -> Block:
        """The next `count` slots."""
        slots = np.arange(self._next, self._next + count)
        self._next += count
        arrives = self._loss_rng.random(count) >= self._csi.loss
        return Block(
            *self._estimator.observe(self._source.take(count)),
            present=self._presence.take(count),
            fed_back=arrives & (slots % self._csi.interval_slots == 0),
        )


def fit_to_trace(scenario: Scenario) -> Scenario:
    """`scenario` with the sizes of its trace, if it has one, wherever it sets none itself."""
    if scenario.trace.file is None:
        return scenario
    sizes = zip(("slots", "users", "antennas"), _read_file(scenario).shape, strict=True)
    return with_overrides(
        scenario, {key: size for key, size in sizes if key not in scenario.model_fields_set}
    )


def _read_file(scenario: Scenario) -> Complexes:
    options = scenario.trace.model_dump()
    return read_channels(Path(options.pop("file")), **options)


def _read_trace(scenario: Scenario) -> Complexes:
    channels = _read_file(scenario)
    _, users, antennas = channels.shape
    if (users, antennas) != (scenario.users, scenario.antennas):
        raise ValueError(
            f"{scenario.trace.file} has {users} users and {antennas} antennas, but the scenario "
            f"asks for {scenario.users} and {scenario.antennas}; leave the sizes out, "
            "or name the file's axes"
        )
    return channels
