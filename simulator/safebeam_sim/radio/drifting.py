"""Rays from walls and scatterers to a terminal that moves among them, so that the geometry changes.

Places in the plane are complex numbers, in metres. The array stands at 0 and faces along the real
axis. A ray spreads from a fixed source, which is the array itself, its mirror image in a wall, or
a scatterer near the terminal. With the terminal at ``p``, the ray's length is
``before + |p - source|``, and its phase and delay follow from that length alone. As the ray swings
about its source, its angle at the array swings with it, against it in a mirror, or not at all
behind a scatterer.
"""

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam_sim.radio import clustered
from safebeam_sim.radio.channels import (
    LIGHT_M_PER_NS,
    SECTOR,
    at_terminal,
    path_gain,
    white_statistics,
)
from safebeam_sim.scenario import Scenario

_DISTANCES_M = 50.0, 150.0  # of terminals, unless the scenario gives them
_SCATTERERS_M = 5.0, 30.0  # from the terminal, when they appear
_EDGE_M = 1.0  # over which a corner hides the line of sight, about a Fresnel zone
_ROAM_M = 30.0  # from its start, beyond which a terminal turns back
_GRIP_M_PER_S2, _LEAST_RADIUS_M = 9.8, 1.0  # turns are as sharp as tyres or feet allow


class Route:
    """Each terminal goes straight at a steady speed, and at random turns through a right angle."""

    def __init__(self, start: Complexes, scenario: Scenario, rng: np.random.Generator) -> None:
        channel = scenario.channel
        speed = np.full(len(start), channel.doppler_hz) * LIGHT_M_PER_NS / channel.carrier_ghz
        self.step_m: Reals = speed * scenario.period_ms / 1e3
        self.place, self.heading = start, rng.uniform(0, 2 * np.pi, len(start))
        self._start, self._rng, self._chance = start, rng, self.step_m / channel.turn_m
        self._sharpest = self.step_m / np.maximum(speed**2 / _GRIP_M_PER_S2, _LEAST_RADIUS_M)
        self._to_turn = np.zeros(len(start))

    def advance(self) -> None:
        corner, side = self._rng.random((2, len(self.place)))
        home = (self._start - self.place) * np.exp(-1j * self.heading)
        left = np.where(np.abs(home) > _ROAM_M, home.imag > 0, side < 0.5)
        self._to_turn += ((corner < self._chance) & (self._to_turn == 0)) * (left - 0.5) * np.pi
        turn = self._to_turn.clip(-self._sharpest, self._sharpest)
        self._to_turn -= turn
        self.heading = self.heading + turn
        self.place = self.place + self.step_m * np.exp(1j * self.heading)


class Drifting:
    """A cluster swells and fades over a stretch of the route, and a new one then takes its place.

    Path 0 is the line of sight, which is clear for half of the way. Arrays are (terminals, paths),
    and then rays. `delays_ns` are those of the slots last taken, counted from the direct path's.
    """

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        channel, terminals = scenario.channel, scenario.terminals
        self._scenario, self._channel, self._rng = scenario, channel, rng
        distances = channel.distance_m or rng.uniform(*_DISTANCES_M, terminals)
        bearings = rng.uniform(-SECTOR, SECTOR, terminals)
        self.route = Route(np.array(distances) * np.exp(1j * bearings), scenario, rng)
        gain, self._rows = path_gain(scenario), scenario.terminal_antennas
        self.statistics = white_statistics(gain, scenario.antennas)
        factor = 0.0 if channel.rician_k_db is None else 10 ** (channel.rician_k_db / 10)
        self._scale = np.sqrt(gain[:: self._rows] / (1 + factor / 2))[:, None]
        paths = terminals, 1 + channel.clusters
        rays = *paths, clustered.RAYS
        self._sources, self._amplitudes = np.zeros((2, *rays), np.complex128)
        self._before_m, self._azimuths, self._first_angles = np.zeros((3, *rays))
        self._flatness, self._down = _tilted(np.full(rays, np.radians(clustered.DOWNTILT)))
        self._swings, self._lives_m = np.ones(paths), np.full(paths, np.inf)
        self._amplitudes[:, 0, 0] = np.sqrt(factor)
        self._ages = rng.random(paths) * (np.arange(paths[1]) > 0)  # as shares of their lives
        self._renew(self._ages > 0)
        self._clear = rng.random(terminals) < 0.5
        self._sight = self._clear.astype(float)
        self._facing = rng.uniform(0, 2 * np.pi, terminals)  # from the heading
        self.delays_ns: Reals = np.zeros((scenario.users, paths[1]))

    def take(self, count: int) -> Complexes:
        gains, delays_ns = [], []
        for _ in range(count):
            towards = self.route.place[:, None, None] - self._sources
            lengths_m = self._before_m + np.abs(towards)
            gains.append(self._gains(np.angle(towards), lengths_m))
            delays_ns.append((lengths_m.mean(axis=2) - lengths_m[:, :1, 0]) / LIGHT_M_PER_NS)
            self._advance()
        self.delays_ns = np.repeat(delays_ns, self._rows, axis=1)
        return np.array(gains)

    def _gains(self, angles: Reals, lengths_m: Reals) -> Complexes:
        channel = self._channel
        levels = np.sqrt(2) * np.sin(np.pi * self._ages)
        levels[:, 0] = np.sin(np.pi / 2 * self._sight)
        phases = np.exp(-2j * np.pi * channel.carrier_ghz / LIGHT_M_PER_NS * lengths_m)
        rays = (self._scale * levels)[..., None] * self._amplitudes * phases
        azimuths = self._azimuths + self._swings[..., None] * (angles - self._first_angles)
        across = np.exp(1j * np.pi * np.sin(azimuths) * self._flatness)
        columns = _powers(across, self._scenario.antennas // channel.array_rows)
        weights = np.moveaxis(_powers(self._down, channel.array_rows) * rays, 0, 2)[:, None]
        if self._rows > 1:
            facing = (self.route.heading + self._facing)[:, None, None]
            weights = weights * at_terminal(angles - facing, self._rows)[..., None, :]
        weights = weights.swapaxes(1, 2).reshape(*levels.shape, -1, clustered.RAYS)
        gains: Complexes = weights @ np.moveaxis(columns, 0, -1)
        gains = gains.reshape(*levels.shape, self._rows, -1).swapaxes(1, 2)
        return gains.reshape(self._scenario.users, levels.shape[1], -1)

    def _advance(self) -> None:
        self.route.advance()
        step_m = self.route.step_m
        self._clear ^= self._rng.random(len(step_m)) < step_m / self._channel.lifetime_m
        self._sight = (self._sight + np.where(self._clear, step_m, -step_m) / _EDGE_M).clip(0, 1)
        self._ages += step_m[:, None] / self._lives_m
        if (ended := self._ages >= 1).any():
            self._ages %= 1
            self._renew(ended)

    def _renew(self, paths: Flags) -> None:
        """New clusters, half of them walls, about where their terminals now are."""
        channel, rng = self._channel, self._rng
        place = self.route.place[paths.nonzero()[0], None]
        each, rays = place.shape, (len(place), clustered.RAYS)
        delays = rng.exponential(clustered.DELAY_FACTOR, each)
        spread = clustered.SHADOWING_DB * np.log(10) / 10
        shadowing = rng.lognormal(-(spread**2) / 2, spread, each)
        powers = shadowing * np.exp(-delays * (1 - 1 / clustered.DELAY_FACTOR))
        powers *= clustered.DELAY_FACTOR / channel.clusters / clustered.RAYS  # a mean of 1 in all
        self._amplitudes[paths] = np.sqrt(powers) * np.exp(2j * np.pi * rng.random(rays))
        azimuths, elevations, arrivals = clustered.ray_angles(channel, np.angle(place), rays, rng)
        self._azimuths[paths] = azimuths
        self._flatness[paths], self._down[paths] = _tilted(elevations)
        lengths_m = np.abs(place) + LIGHT_M_PER_NS * channel.delay_spread_ns * delays
        walls = rng.random(each) < 0.5
        reach_m = np.where(walls, lengths_m, rng.uniform(*_SCATTERERS_M, each))
        self._sources[paths] = place + reach_m * np.exp(1j * arrivals)
        self._first_angles[paths] = np.angle(place - self._sources[paths])
        self._before_m[paths], self._swings[paths] = lengths_m - reach_m, -1.0 * walls[:, 0]
        self._lives_m[paths] = channel.lifetime_m * rng.uniform(0.5, 1.5, len(place))


def _tilted(elevations: Reals) -> tuple[Reals, Complexes]:
    """Their cosines, and the step in phase from one row of the array to the next."""
    return np.cos(elevations), np.exp(1j * np.pi * np.sin(elevations))


def _powers(steps: Complexes, count: int) -> Complexes:
    """The first `count`, on a new first axis. They cost far less than an exponential each."""
    powers = np.ones((count, *steps.shape), np.complex128)
    for place in range(1, count):
        np.multiply(powers[place - 1], steps, out=powers[place])
    return powers
