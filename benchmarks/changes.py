"""How soon promises are true again after a user speeds up, or is blocked."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import drops
from benchmarks.link_common import ratio
from benchmarks.tables import parser, row, table
from safebeam_protocol import CellSpec
from safebeam_sim.radio.gaussian import circular
from safebeam_sim.station.peers import design_of

CHANGES = ("from 3 to 30 km/h", "blocked by 10 dB")
SPANS = ((-40, 0), (0, 20), (20, 40), (40, 100))  # of updates, from the change
CSI_NOISE = 0.003
_BEFORE, _AFTER, _INTERVAL, _DELAY = 400, 220, 2, 4  # slots


def run(options: argparse.Namespace, number: int) -> np.ndarray:
    """Promises, and broken ones: (changes, with reports or not, spans, 2)."""
    csi = {"model": "raw", "interval_slots": _INTERVAL, "delay_slots": _DELAY}
    keys = {"csi": csi, "spec": {"sinr_db": 5, "max_power": 40}}
    model, seed = drops.MODELS[number % len(drops.MODELS)], options.seed * 1000 + number
    slow, _ = drops.channels(drops.drop(model, 8, 3, seed, **keys), options.cache)
    before, counts = slow[:_BEFORE], []
    for after in (slow[_BEFORE::10], 0.1**0.5 * slow[_BEFORE:]):
        H = np.concatenate([before, after[:_AFTER]])
        noisy = H + CSI_NOISE**0.5 * circular(np.random.default_rng(seed), H.shape)
        for learning in (False, True):
            control = {"method": "exact", "ageing": "learned", "learning": learning}
            scenario = drops.drop(model, 8, 3, seed, controller=control, **keys)
            spec = CellSpec(5, 0.1, 0.1, max_power=40, measurement_noise=CSI_NOISE)
            played = drops.play(design_of(scenario, spec), scenario, H, noisy[::_INTERVAL])
            for first, last in SPANS:
                slots = slice(*(_BEFORE - _DELAY + _INTERVAL * end for end in (first, last)))
                counts.append(
                    [played.outcomes.promised[slots].sum(), played.outcomes.broken[slots].sum()]
                )
    return np.reshape(counts, (len(CHANGES), 2, len(SPANS), 2))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cache", type=Path, help="a folder in which to keep the drops")
    arguments.add_argument("--seed", type=int, default=2026, help="tuning used seeds below 10")
    options = arguments.parse_args()
    numbers = range(len(drops.MODELS) * (1 if options.quick else 3))
    counts = np.array(list(drops.on_every_core(partial(run, options), numbers)))
    table(
        f"Promised outage, and the share served, over {len(counts)} drops in which all four users "
        "change at once. `exact`, 8 antennas, a target of 0.1, CSI every 1 ms and 2 ms late.",
        *("Change", "Reports", *(f"Updates {first} to {last}" for first, last in SPANS)),
    )
    for change, learning in np.ndindex(counts.shape[1:3]):
        cells = []
        for (first, last), (promised, broken) in zip(
            SPANS, counts[:, change, learning].transpose(1, 2, 0), strict=True
        ):
            served = promised.mean() / (4 * _INTERVAL * (last - first))
            cells.append(f"{ratio(broken, promised)}, {served:.0%}")
        row(CHANGES[change], "yes" if learning else "no", *cells)


if __name__ == "__main__":
    main()
