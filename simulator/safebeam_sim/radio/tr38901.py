"""The CDL, UMi and UMa channels of 3GPP TR 38.901, as NVIDIA's Sionna draws them.

Sionna cannot continue a drop, so a whole run is drawn at once, a terminal at a time.
"""

from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safebeam.numerics.arrays import Complexes, Reals
from safebeam_sim.radio.channels import LIGHT_M_PER_NS, path_gain, white_statistics
from safebeam_sim.scenario import Scenario
from safebeam_sim.scenario.model import Channel

_SPEC_VERSION = "19.2"  # of TR 38.901's tables
_DEVICE = "cpu"  # Sionna would take a GPU if there is one, where a seed gives other channels
_MAX_SAMPLES = 300_000  # slots times antennas, which takes Sionna about 4 GB
_SECTOR_DEG, _STRAY_DEG = 45.0, 7.0  # CDL's users are spread evenly, give or take this


class Tr38901:
    """Each user has a mean gain of 1 over the run, before any path loss."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        channel = scenario.channel
        if find_spec("sionna") is None:
            raise ValueError(
                f"channel.fading {channel.fading} needs Sionna. In safebeam's clone, install it "
                "with pip install '.[sionna]'; or choose the built-in fading, clustered"
            )
        if scenario.slots * scenario.antennas > _MAX_SAMPLES:
            raise ValueError(
                f"with {scenario.antennas} antennas, Sionna can draw at most "
                f"{_MAX_SAMPLES // scenario.antennas} slots; use more seeds, or clustered fading"
            )
        sizes = scenario.slots, scenario.terminals, scenario.terminal_antennas, scenario.antennas
        drop = _drop(channel, sizes, scenario.period_ms, int(rng.integers(2**31)))
        self._gains, self.delays_ns = drop
        gain = path_gain(scenario)
        self.statistics = white_statistics(gain, scenario.antennas)
        # One subcarrier's paths add up coherently, and a band's hardly do.
        spread = self._gains if scenario.subbands > 1 else self._gains.sum(axis=2, keepdims=True)
        powers = (np.abs(spread) ** 2).sum(axis=2).mean(axis=(0, 2), dtype=np.float64)
        self._scales = np.sqrt(gain / powers)[:, None, None]
        self._next = 0

    def take(self, count: int) -> Complexes:
        """Slots past the run's end, which are never scored, repeat its first."""
        self._next += count
        slots = np.arange(self._next - count, self._next) % len(self._gains)
        return np.asarray(self._scales * self._gains[slots], np.complex128)


@lru_cache(maxsize=1)  # for the baseline
def _drop(
    channel: Channel, sizes: tuple[int, int, int, int], period_ms: float, seed: int
) -> tuple[NDArray[np.complex64], Reals]:
    """Gains, (slots, users, paths, antennas), and delays in nanoseconds."""
    import sionna.phy
    import torch

    slots, terminals, rows, antennas = sizes
    sionna.phy.config.seed, rng = seed, np.random.default_rng(seed)
    bearings = np.linspace(-_SECTOR_DEG, _SECTOR_DEG, terminals) * (terminals > 1)
    bearings = np.radians(bearings + rng.uniform(-_STRAY_DEG, _STRAY_DEG, terminals))
    drawn = []
    with torch.no_grad():
        for bearing, doppler_hz in np.broadcast(bearings, channel.doppler_hz):
            one = channel.model_copy(update={"doppler_hz": float(doppler_hz)})
            each, lags = _one_terminal(one, (rows, antennas), bearing, rng, slots, 1e3 / period_ms)
            drawn += [(row, lags) for row in each]
    users, paths = len(drawn), max(len(own) for _, own in drawn)
    gains, delays = (
        np.zeros((slots, users, paths, antennas), np.complex64),
        np.zeros((users, paths)),
    )
    for user, (own_gains, own_delays) in enumerate(drawn):
        gains[:, user, : len(own_delays)] = own_gains.T
        delays[user, : len(own_delays)] = 1e9 * (own_delays - own_delays.min())
    return gains, delays


def _one_terminal(
    channel: Channel,
    antennas: tuple[int, int],
    bearing: float,
    rng: np.random.Generator,
    slots: int,
    rate_hz: float,
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Gains, (*antennas, paths, slots), and delays in seconds. The terminal's `antennas` lead."""
    import torch
    from sionna.phy.channel import gen_single_sector_topology, tr38901

    carrier_hz, rows = 1e9 * channel.carrier_ghz, channel.array_rows
    speed = channel.dopplers_hz[0] * LIGHT_M_PER_NS / channel.carrier_ghz
    heading, facing = rng.uniform(0, 2 * np.pi, 2)
    velocity = torch.tensor([speed * np.cos(heading), speed * np.sin(heading), 0.0]).float()
    polarisation = ("dual", "cross") if channel.cross_polarised else ("single", "V")
    columns = antennas[1] // rows // (1 + channel.cross_polarised)
    station = tr38901.PanelArray(rows, columns, *polarisation, "38.901", carrier_hz, device=_DEVICE)
    terminal = tr38901.PanelArray(1, antennas[0], "single", "V", "omni", carrier_hz, device=_DEVICE)
    ends = terminal, station, "downlink"
    fixed = {"spec_version": _SPEC_VERSION, "device": _DEVICE}
    if channel.fading.startswith("cdl"):
        gains, delays = tr38901.CDL(
            channel.fading[-1].upper(),
            1e-9 * channel.delay_spread_ns,
            carrier_hz,
            *ends,
            ut_velocity=velocity,
            ut_orientation=torch.tensor([facing, 0.0, 0.0]).float(),
            bs_orientation=torch.tensor([bearing, 0.0, 0.0]).float(),
            **fixed,
        )(1, slots, rate_hz)
    else:
        kind = tr38901.UMi if channel.fading == "umi" else tr38901.UMa
        cell = kind(
            carrier_hz, "low", *ends, enable_pathloss=False, enable_shadow_fading=False, **fixed
        )
        topology = list(
            gen_single_sector_topology(1, 1, channel.fading, indoor_probability=0.0, device=_DEVICE)
        )
        topology[4] = velocity[None, None]
        cell.set_topology(*topology)
        gains, delays = cell(slots, rate_hz)
    return gains[0, 0, :, 0].numpy(), delays[0, 0, 0].numpy()
