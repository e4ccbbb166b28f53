"""A whole cell beside `pad`: many users, terminals and MCS; and what a large pool costs."""

import argparse
import logging
import resource
import time
from functools import partial
from pathlib import Path

import numpy as np

import safebeam as sb
from benchmarks import drops, slotwise
from benchmarks.schedules import KINDS, gain
from benchmarks.slotwise import Carried, Drop, carried, play, setting
from benchmarks.tables import parser, row, table
from safebeam_sim.radio import Link
from safebeam_sim.scenario import load_scenario, make_scenario, with_overrides
from safebeam_sim.simulate import run_in_process

_SOUNDINGS = {"Every 5 ms": 1, "Every 20 ms": 4}  # turns
_LAYERS = {"the subbands' own": None, "at most 16": 16}
_POOLS, _SETTLE = (16, 26, 256), 80  # terminals, and the soundings of each before it is timed


def _pooled(cache: Path | None, four: list[Drop]) -> dict[tuple[object, ...], Carried]:
    """The users of four drops, with gains from -10 to 5 dB, on every other subband."""
    logging.disable()
    H = np.concatenate([drop.channel(cache)[:, ::2] for drop in four], axis=2)
    gains_db = np.random.default_rng(1).permutation(np.linspace(-10, 5, H.shape[2]))
    H *= np.float32(10 ** (gains_db / 20))[:, None]
    designs = [("pad", None), *(("loading", layers) for layers in _LAYERS.values())]
    return {
        (turns, method, layers): carried(play(H, setting(H, keys | {"csi.turns": turns})))
        for method, layers in designs
        for keys in [{"controller.method": method, "controller.max_layers": layers}]
        for turns in _SOUNDINGS.values()
    }


def users(options: argparse.Namespace) -> None:
    wide = [drop for drop in slotwise.drawn(KINDS, options.seed) if " 32 " in drop.name]
    wide += [drop for drop in slotwise.stored(options.files) if "32ant" in drop.name]
    rng = np.random.default_rng(options.seed)
    pools = [
        [wide[j] for j in rng.permutation(len(wide))[:4]] for _ in range(2 if options.quick else 8)
    ]
    results = list(drops.on_every_core(partial(_pooled, options.cache), pools))
    table(
        f"16 users on 32 antennas, over {len(pools)} pools.",
        *("Sounded", "Layers", "Geometric mean, over `pad`", "Sum", "Most blocks lost", "By `pad`"),
    )
    for name, turns in _SOUNDINGS.items():
        for label, layers in _LAYERS.items():
            ours, pad = (
                np.array([each[turns, *design] for each in results])
                for design in (("loading", layers), ("pad", None))
            )
            gains = (gain(ours[:, j] / pad[:, j]) for j in (0, 1))
            row(name, label, *gains, f"{ours[:, 2].max():.1%}", f"{pad[:, 2].max():.1%}")


def _judged(keys: dict[str, object]) -> tuple[float, float, np.ndarray]:
    """The geometric mean of goodput, the layers, and each terminal's share of lost blocks."""
    from benchmarks.phy import Judge

    scenario = with_overrides(load_scenario("cell"), keys)
    judge = Judge(str(scenario.controller.mcs_table), scenario.seed)
    terminals = np.arange(scenario.users) // scenario.terminal_antennas
    run = run_in_process(scenario, decode=partial(judge.lost, terminals=terminals))
    summary, lost = run.summary(), run.outcomes.broken.sum(0) / run.outcomes.promised.sum(0)
    return summary["fair_goodput"], summary["mean_layers"], lost


def cell(options: argparse.Namespace) -> None:
    seeds = [options.seed + j for j in range(1 if options.quick else 2)]
    designs = {
        "safebeam": {},
        "`pad`": {"controller.method": "pad"},
        "safebeam, at a target of 1%": {"spec.outage": 0.01},
    }
    tasks = [keys | {"seed": seed, "slots": 8000} for keys in designs.values() for seed in seeds]
    found = iter(drops.on_every_core(_judged, tasks))
    results = {name: [next(found) for _ in seeds] for name in designs}
    table(
        f"The scenario `cell` for 4 s, judged by Sionna SYS, on {len(seeds)} seeds.",
        *("Design", "Geometric mean, over `pad`", "Layers", "Blocks lost", "By each terminal"),
    )
    for name, runs in results.items():
        ratios = (ours[0] / pad[0] for ours, pad in zip(runs, results["`pad`"], strict=True))
        layers, lost = np.mean([run[1] for run in runs]), np.concatenate([run[2] for run in runs])
        spread = f"{lost.min():.1%} to {lost.max():.1%}"
        row(
            name,
            ", ".join(f"{each:.2f}×" for each in ratios),
            f"{layers:.1f}",
            f"{lost.mean():.2%}",
            spread,
        )


def antennas(options: argparse.Namespace) -> None:
    """Three terminals that always have data."""
    table("A light cell.", "Seed", "One antenna, bit/s/Hz", "Two", "Gain", "Layers, with two")
    light = {"channel.doppler_hz": [10, 49, 19], "channel.distance_m": [70, 130, 100]}
    light |= {"traffic.data_slots": None, "csi.turns": 1, "csi.interval_slots": 10, "slots": 3000}
    seeds = range(options.seed, options.seed + (1 if options.quick else 4))
    tasks = [
        light | {"seed": s, "users": 3 * n, "terminal_antennas": n} for s in seeds for n in (1, 2)
    ]
    found = iter(drops.on_every_core(_judged, tasks))
    for seed, one, two in zip(seeds, found, found, strict=False):
        row(seed, f"{one[0]:.2f}", f"{two[0]:.2f}", f"{two[0] / one[0]:.2f}×", f"{two[1]:.1f}")


def _resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def _filled(terminals: int, rows: int, H: np.ndarray) -> tuple[sb.Controller, int]:
    """A pool that has sounded `H`, each terminal with its antennas rolled; and its memory."""
    spec = sb.Spec(-10, 0.1, 0.03, sb.MeasurementNoise(0.03), max_power=H.shape[1])
    controller = sb.Controller(spec, "loading", objective="rate", max_layers=16, mcs_table="256qam")
    controller.prepare(16, H.shape[3], H.shape[1])
    before, batch = _resident(), H.shape[2]
    for now, estimate in enumerate(H):
        for first in range(0, terminals * rows, batch):
            ids = np.arange(first, min(first + batch, terminals * rows))
            rolled = np.roll(estimate[:, : len(ids)], 3 * first // batch, axis=2)
            controller.observe(rolled, user_ids=ids, csi_time_ms=5 * now, terminal_ids=ids // rows)
    return controller, _resident() - before


def pool(options: argparse.Namespace) -> None:
    channel = {"fading": "clustered", "doppler_hz": 10, "clusters": 6, "angle_spread_deg": 23}
    sizes = {"subbands": 17 if options.quick else 136, "antennas": 64, "users": 32, "period_ms": 5}
    link = Link(make_scenario(sizes | {"channel": channel, "csi": {"error_variance": 0.03}}))
    H = np.concatenate([link.take(1).csi for _ in range(_SETTLE)])
    filled = [_filled(terminals, options.rows, H) for terminals in _POOLS]
    times, layers = np.zeros((2, len(filled), 60))
    for turn, j in np.ndindex(times.T.shape):
        began = time.perf_counter()
        decision = filled[j][0].decide(apply_time_ms=5 * _SETTLE - 3)
        times[j, turn], layers[j, turn] = time.perf_counter() - began, np.sum(decision.mcs >= 0)
    table(
        f"`decide` for 16 layers on {H.shape[1]} subbands and 64 antennas, in turns.",
        *(f"Terminals of {options.rows} antennas", "Layers", "ms", "Over the first", "Memory, GB"),
    )
    medians = np.median(times, axis=1)
    for j, terminals in enumerate(_POOLS):
        spent = f"{1e3 * medians[j]:.1f}", f"{medians[j] / medians[0]:.2f}×"
        row(terminals, f"{layers[j].mean():.1f}", *spent, f"{filled[j][1] / 1e9:.3f}")


PARTS = {"users": users, "cell": cell, "antennas": antennas, "pool": pool}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    arguments.add_argument("--files", nargs="*", type=Path, default=[], help="more drops")
    arguments.add_argument("--cache", type=Path, help="a folder in which to keep the drops")
    arguments.add_argument("--seed", type=int, default=3001, help="tuning used seeds below 10")
    arguments.add_argument("--rows", type=int, default=2, help="antennas of a terminal in `pool`")
    options = arguments.parse_args()
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
