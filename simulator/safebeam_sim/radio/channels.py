"""True channels, simulated or measured, each with the statistics that an estimator would know."""

from typing import NamedTuple, Protocol

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam_sim.radio.fading import GaussMarkov, Jakes
from safebeam_sim.radio.gaussian import exponential_correlation, square_root, steering, transform
from safebeam_sim.scenario.model import Channel, Scenario

_LIGHT_M_PER_NS = 0.299792458
_SECTOR = np.pi / 3  # users stand within this angle of broadside


class Statistics(NamedTuple):
    gain: Reals  # (users,) mean power of an entry
    mean: Complexes  # (users, antennas) the line of sight
    covariance: Complexes  # (users, antennas, antennas) of the rest
    directions: Complexes  # (users, antennas) the array's response towards each user


class Source(Protocol):
    statistics: Statistics

    def take(self, count: int) -> Complexes:
        """The next `count` slots, as (count, users, antennas)."""


def path_gain(channel: Channel) -> Reals:
    """Free-space loss over the first metre, then ``distance^-exponent``; 1 without distances."""
    if channel.distance_m is None:
        return np.ones(1)
    wavelength_m = _LIGHT_M_PER_NS / channel.carrier_ghz
    beyond: Reals = np.array(channel.distance_m) ** -channel.path_loss_exponent
    return (wavelength_m / (4 * np.pi)) ** 2 * beyond


class Simulated:
    """Path loss, a fixed line of sight, and fading that is correlated in space and time."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        channel, users = scenario.channel, scenario.users
        gain = np.full(users, path_gain(channel))
        directions = steering(rng.uniform(-_SECTOR, _SECTOR, users), scenario.antennas)
        factor = 0.0 if channel.rician_k_db is None else 10 ** (channel.rician_k_db / 10)
        scattered = gain / (factor + 1)
        self.statistics = Statistics(
            gain,
            np.sqrt(factor * scattered)[:, None] * directions,
            scattered[:, None, None] * exponential_correlation(channel.correlation, directions),
            directions,
        )
        self._root = square_root(self.statistics.covariance)
        process = Jakes if channel.fading == "jakes" else GaussMarkov
        self._fading = process(channel.doppler_hz * scenario.period_ms / 1e3, directions.shape, rng)

    def take(self, count: int) -> Complexes:
        return self.statistics.mean + transform(self._root, self._fading.take(count))


class Measured:
    """Recorded channels, scaled to a mean power of 1 per entry, and repeated if they run out."""

    def __init__(self, channels: Complexes) -> None:
        peak = np.abs(channels).max()
        if peak == 0:
            raise ValueError("the trace holds only zeros")
        channels = channels / peak  # so that squares neither overflow nor vanish
        self._channels = channels / np.sqrt(np.mean(np.abs(channels) ** 2))
        self._next = 0
        gain = np.mean(np.abs(self._channels) ** 2, axis=(0, 2))
        broadside = np.ones(channels.shape[1:], np.complex128)
        white = gain[:, None, None] * exponential_correlation(0.0, broadside)
        self.statistics = Statistics(gain, np.zeros_like(broadside), white, broadside)

    def take(self, count: int) -> Complexes:
        self._next += count
        slots = np.arange(self._next - count, self._next) % len(self._channels)
        block: Complexes = self._channels[slots]
        return block
