"""A channel of rays in clusters, after the recipe of 3GPP TR 38.901, with no tables from it.

A cluster has a delay, a power, and a direction at each end. Its rays scatter about both. A ray's
direction at the user decides its Doppler shift, so spectra are lopsided, and differ by direction.
"""

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam_sim.radio.channels import SECTOR, at_terminal, path_gain, per_row, white_statistics
from safebeam_sim.scenario.model import Channel, Scenario

RAYS = 16  # in a cluster
DELAY_FACTOR = 2.3  # how much wider the delays lie than their power does
SHADOWING_DB = 3.0  # of a cluster
# Degrees.
DOWNTILT, _ELEVATION_SPREAD = 10.0, 5.0  # of the clusters, at the array
_DEPARTURE_SPREAD, _ARRIVAL_SPREAD = 3.0, 15.0  # of a cluster's rays


class Clustered:
    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        channel, users, rows = scenario.channel, scenario.terminals, scenario.terminal_antennas
        clusters, rays = (users, channel.clusters, 1), (users, channel.clusters, RAYS)
        delays = np.sort(rng.exponential(DELAY_FACTOR, clusters), axis=1)
        delays -= delays[:, :1]
        shadowing = 10 ** (rng.normal(0, SHADOWING_DB, clusters) / 10)
        powers = np.repeat(shadowing * np.exp(-delays * (1 - 1 / DELAY_FACTOR)), RAYS, axis=2)
        powers /= powers.sum(axis=(1, 2), keepdims=True)
        bearing = rng.uniform(-SECTOR, SECTOR, (users, 1, 1))
        azimuths, elevations, arrivals = ray_angles(channel, bearing, rays, rng)
        if channel.rician_k_db is not None:
            factor = 10 ** (channel.rician_k_db / 10)
            powers /= factor + 1
            powers[:, 0, 0] += factor / (factor + 1)
            azimuths[:, 0, 0], elevations[:, 0, 0] = bearing[:, 0, 0], np.radians(DOWNTILT)
        gain, phases = path_gain(scenario), np.exp(2j * np.pi * rng.random(rays))
        amplitudes = np.sqrt(gain[::rows, None, None] * powers) * phases
        own = at_terminal(arrivals - rng.uniform(0, 2 * np.pi, bearing.shape), rows)
        responses = _responses(azimuths, elevations, channel.array_rows, scenario.antennas)
        self.statistics = white_statistics(gain, scenario.antennas)
        spread = _at_unit_spread(delays[..., 0], powers.sum(2))
        self.delays_ns = channel.delay_spread_ns * spread.repeat(rows, axis=0)
        self._rays = (amplitudes[:, None] * own)[..., None] * responses[:, None]
        doppler_hz = per_row(scenario, channel.doppler_hz)[::rows, None, None]
        self._turns = 2j * np.pi * doppler_hz * scenario.period_ms / 1e3 * np.cos(arrivals)
        self._next = 0

    def take(self, count: int) -> Complexes:
        self._next += count
        slots = np.arange(self._next - count, self._next)
        gains: Complexes = np.exp(self._turns[:, None, :, None] * slots[:, None]) @ self._rays
        return gains.reshape(-1, *gains.shape[2:]).transpose(2, 0, 1, 3)


def ray_angles(
    channel: Channel, bearing: Reals, rays: tuple[int, ...], rng: np.random.Generator
) -> tuple[Reals, Reals, Reals]:
    """Azimuths about `bearing` and elevations at the array, and angles at the user, in radians."""
    clusters = *rays[:-1], 1
    spread = rng.laplace(0, channel.angle_spread_deg / np.sqrt(2), clusters)
    azimuths = bearing + np.radians(spread + rng.normal(0, _DEPARTURE_SPREAD, rays))
    tilts = rng.normal(DOWNTILT, _ELEVATION_SPREAD, clusters)
    elevations = np.radians(tilts + rng.normal(0, _DEPARTURE_SPREAD, rays))
    arrivals = np.radians(rng.uniform(0, 360, clusters) + rng.normal(0, _ARRIVAL_SPREAD, rays))
    return azimuths, elevations, arrivals


def _responses(azimuths: Reals, elevations: Reals, num_rows: int, num_antennas: int) -> Complexes:
    """Of a vertical panel with half a wavelength between its antennas, numbered row by row."""
    row, column = np.divmod(np.arange(num_antennas), num_antennas // num_rows)
    across, down = np.sin(azimuths) * np.cos(elevations), np.sin(elevations)
    responses: Complexes = np.exp(1j * np.pi * (across[..., None] * column + down[..., None] * row))
    return responses


def _at_unit_spread(delays: Reals, powers: Reals) -> Reals:
    variance = np.vecdot(powers, delays**2) - np.vecdot(powers, delays) ** 2
    scaled: Reals = delays / np.sqrt(np.maximum(variance, 1e-12))[:, None]
    return scaled
