"""Closed loops on stored or freshly drawn channels, scored apart from every design."""

import hashlib
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from safebeam.numerics.arrays import Complexes
from safebeam_protocol import Beamformers, Csi, OutageReport
from safebeam_sim.radio import Link
from safebeam_sim.radio.outcomes import Outcomes, judge, per_user
from safebeam_sim.radio.sinr import sinr_db
from safebeam_sim.scenario import Scenario, make_scenario
from safebeam_sim.station.peers import Design

MODELS = ("cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e", "umi", "uma")
SLOT_MS = 0.5
SETTLE = 40  # updates before service, power and goodput count; promises count from the first
_HZ_PER_KMH = 3.5e9 / 299792458 / 3.6

Task, Result = TypeVar("Task"), TypeVar("Result")


class Played(NamedTuple):
    outcomes: Outcomes
    power: np.ndarray  # (updates,)
    settled: slice  # the slots that follow the first updates


def drop(model: str, antennas: int, speed_kmh: float, seed: int, **keys: Any) -> Scenario:
    """Four users for 1.5 s, before a line of 8 antennas or a larger, cross-polarised panel."""
    panel = {"array_rows": 2, "cross_polarised": True} if antennas > 8 else {}
    channel = {"fading": model, "doppler_hz": speed_kmh * _HZ_PER_KMH, **panel}
    usual = {"antennas": antennas, "slots": 3000, "period_ms": SLOT_MS, "seed": seed}
    return make_scenario(usual | {"channel": channel} | keys)


def channels(scenario: Scenario, cache: Path | None) -> tuple[Complexes, Complexes]:
    """The truth in every slot, and the CSI of those in which it is sent."""
    name = hashlib.sha256(scenario.model_dump_json().encode()).hexdigest()[:16]
    if cache is not None and (cache / f"{name}.npz").exists():
        with np.load(cache / f"{name}.npz") as stored:
            return stored["H"].astype(complex), stored["csi"].astype(complex)
    block = Link(scenario).take(scenario.slots)
    H, csi = (each.astype(np.complex64) for each in (block.H, block.csi[block.fed_back]))
    if cache is not None:
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(cache / name, H=H, csi=csi)
    return H.astype(complex), csi.astype(complex)


def play(design: Design, scenario: Scenario, H: Complexes, csi: Complexes) -> Played:
    """Each update's beams serve the slots until the next one's, and are then reported on."""
    interval, delay = scenario.csi.interval_slots, scenario.csi.delay_slots
    users, noise = tuple(range(scenario.users)), np.array(scenario.spec.noise_power)
    scored, powers = [], []
    for update, slot in enumerate(range(0, len(H) - delay - interval + 1, interval)):
        times = (scenario.period_ms * t for t in (slot, slot + delay, slot + delay + interval - 1))
        beams = design.solve(Csi(slot, csi[update], users, None, *times))
        powers.append(np.vdot(beams.W, beams.W).real)
        assert powers[-1] <= scenario.spec.max_power * (1 + 1e-9)
        truth = H[slot + delay : slot + delay + interval]
        scored.append(outcomes := _score(scenario, beams, sinr_db(truth, beams.W, noise)))
        design.report(
            OutageReport(slot, users, per_user(outcomes.promised), per_user(outcomes.broken))
        )
    whole = Outcomes(*map(np.concatenate, zip(*scored, strict=True)))
    return Played(whole, np.array(powers), slice(SETTLE * interval, None))


def _score(scenario: Scenario, beams: Beamformers, achieved_db: np.ndarray) -> Outcomes:
    present = np.ones((len(achieved_db), scenario.users), np.bool_)
    served, promised_db = (
        np.broadcast_to(x, achieved_db.shape) for x in (beams.served, beams.sinr_db)
    )
    rate = np.broadcast_to(beams.rate, present.shape)
    return judge(scenario, present, served, achieved_db, promised_db, rate)


def on_every_core(work: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool() as pool:
        yield from pool.imap(work, tasks)
