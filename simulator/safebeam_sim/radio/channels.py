"""True channels, simulated or measured, each with the statistics that an estimator would know."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from safebeam.numerics.arrays import Complexes, Reals
from safebeam_sim.radio.fading import GaussMarkov, Jakes
from safebeam_sim.radio.gaussian import exponential_correlation, square_root, steering
from safebeam_sim.scenario.model import Scenario

LIGHT_M_PER_NS = 0.299792458
SECTOR = np.pi / 3  # users stand within this angle of broadside
_TAPS, _TAP_STEP = 8, 0.6  # of Gaussian fading across a band; the power's fall in nepers
_TERMINAL_CORRELATION = 0.3  # of Gaussian fading, between a terminal's neighbouring antennas


class Statistics(NamedTuple):
    gain: Reals  # (users,) mean power of an entry
    mean: Complexes  # (users, antennas) the line of sight
    covariance: Complexes  # (users, antennas, antennas) of the rest
    directions: Complexes  # (users, antennas) the array's response towards each user


class Multipath(Protocol):
    statistics: Statistics
    delays_ns: Reals  # (users, paths); if they move, with a first axis for the slots last taken

    def take(self, count: int) -> Complexes:
        """Each path's gains in the next `count` slots, as (count, users, paths, antennas)."""


class Source(Protocol):
    statistics: Statistics

    def take(self, count: int) -> tuple[Complexes, Complexes]:
        """The channels that are scored, and those sounded: (count, subbands, users, antennas)."""


def white_statistics(gain: Reals, num_antennas: int) -> Statistics:
    """For channels of which an estimator knows only the power."""
    broadside = np.ones((len(gain), num_antennas), np.complex128)
    white = gain[:, None, None] * exponential_correlation(0.0, broadside)
    return Statistics(gain, np.zeros_like(broadside), white, broadside)


def per_row(scenario: Scenario, values: ArrayLike) -> Reals:
    """From one value for all terminals, or one for each."""
    return np.full(scenario.terminals, values, float).repeat(scenario.terminal_antennas)


def at_terminal(angles: Reals, num_antennas: int) -> Complexes:
    """The phases of rays at a terminal's antennas, which stand in a line, half a wavelength apart.

    `angles` are from that line, with terminals first. The antennas become the second axis.
    """
    steps: Complexes = np.exp(1j * np.pi * np.cos(angles))
    return np.stack([steps**place for place in range(num_antennas)], axis=1)


def path_gain(scenario: Scenario) -> Reals:
    """Free-space loss over the first metre, then ``distance^-exponent``; 1 without distances."""
    channel = scenario.channel
    if channel.distance_m is None:
        return np.ones(scenario.users)
    wavelength_m = LIGHT_M_PER_NS / channel.carrier_ghz
    beyond = per_row(scenario, np.array(channel.distance_m) ** -channel.path_loss_exponent)
    return (wavelength_m / (4 * np.pi)) ** 2 * beyond


class Simulated:
    """Path loss, a fixed line of sight, and fading correlated in space, time and frequency."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        channel, users = scenario.channel, scenario.users
        gain, bearings = path_gain(scenario), rng.uniform(-SECTOR, SECTOR, scenario.terminals)
        directions = steering(per_row(scenario, bearings), scenario.antennas)
        factor = 0.0 if channel.rician_k_db is None else 10 ** (channel.rician_k_db / 10)
        scattered = gain / (factor + 1)
        self.statistics = Statistics(
            gain,
            np.sqrt(factor * scattered)[:, None] * directions,
            scattered[:, None, None] * exponential_correlation(channel.correlation, directions),
            directions,
        )
        self._root = square_root(self.statistics.covariance)
        steps = _TAP_STEP * np.arange(
            _TAPS if scenario.subbands * scenario.band.subcarriers > 1 else 1
        )
        powers = np.exp(-steps) / np.exp(-steps).sum()
        spread = np.sqrt(powers @ steps**2 - (powers @ steps) ** 2) or 1.0
        self.delays_ns = np.tile(channel.delay_spread_ns / spread * steps, (users, 1))
        self._amplitudes = np.sqrt(powers)[:, None]
        process = Jakes if channel.fading == "jakes" else GaussMarkov
        shape = users, len(steps), scenario.antennas
        doppler = per_row(scenario, channel.doppler_hz) * scenario.period_ms / 1e3
        self._fading = process(doppler[:, None, None], shape, rng)
        self._rows = scenario.terminal_antennas

    def take(self, count: int) -> Complexes:
        fading, rows = self._fading.take(count), self._rows
        for row in range(1, rows):
            fading[:, row::rows] *= np.sqrt(1 - _TERMINAL_CORRELATION**2)
            fading[:, row::rows] += _TERMINAL_CORRELATION * fading[:, row - 1 :: rows]
        gains: Complexes = (self._amplitudes * fading) @ self._root.mT
        gains[:, :, 0] += self.statistics.mean
        return gains


class Ofdm:
    """A `Multipath` channel across a band. Each subband is sounded in its middle.

    Each slot is scored on one of a subband's subcarriers, drawn at random.
    """

    def __init__(self, paths: Multipath, scenario: Scenario, rng: np.random.Generator) -> None:
        self.statistics, self._paths, self._rng = paths.statistics, paths, rng
        count = scenario.band.subcarriers
        self._offsets_khz = scenario.band.spacing_khz * ((np.arange(count) + 0.5) / count - 0.5)
        self._middles_khz = frequencies_khz(scenario)[:, None]
        self._tune()

    def _tune(self) -> None:
        self._turns = -2j * np.pi * 1e-6 * self._paths.delays_ns[..., None, :]
        self._middles = np.exp(self._turns * self._middles_khz)

    def take(self, count: int) -> tuple[Complexes, Complexes]:
        gains = self._paths.take(count)
        if self._paths.delays_ns.ndim > 2:
            self._tune()
        scored = sounded = np.ascontiguousarray((self._middles @ gains).swapaxes(1, 2))
        if len(self._offsets_khz) > 1:
            chosen = (len(self._offsets_khz) * self._rng.random(count)).astype(np.intp)
            turned = np.exp(self._offsets_khz[chosen, None, None, None] * self._turns.mT) * gains
            scored = np.ascontiguousarray((self._middles @ turned).swapaxes(1, 2))
        return scored, sounded


def frequencies_khz(scenario: Scenario) -> Reals:
    """Of the subbands' middles, from the carrier."""
    return scenario.band.spacing_khz * (np.arange(scenario.subbands) - (scenario.subbands - 1) / 2)


class Measured:
    """Recorded channels, scaled to a mean power of 1 per entry, and repeated if they run out."""

    def __init__(self, channels: Complexes) -> None:
        peak = np.abs(channels).max()
        if peak == 0:
            raise ValueError("the trace holds only zeros")
        channels = channels / peak  # so that squares neither overflow nor vanish
        self.channels = channels / np.sqrt(np.mean(np.abs(channels) ** 2))
        self._next = 0
        gain = np.mean(np.abs(self.channels) ** 2, axis=(0, 1, 3))
        self.statistics = white_statistics(gain, channels.shape[3])

    def take(self, count: int) -> tuple[Complexes, Complexes]:
        self._next += count
        block = self.channels[np.arange(self._next - count, self._next) % len(self.channels)]
        return block, block
