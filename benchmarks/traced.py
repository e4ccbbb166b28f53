"""Both objectives on stored bands, such as ray-traced ones, beside predicted RZF."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import drops, goodput, promises
from benchmarks.tables import parser, row, table
from safebeam_protocol import CellSpec
from safebeam_sim.radio import fit_to_trace
from safebeam_sim.scenario import Scenario, with_overrides
from safebeam_sim.station.peers import design_of

SINR_DB, NOISE = 5, 0.003  # for the least power, with the noise of the CSI


def stored(file: Path) -> Scenario:
    """The setting of `goodput`."""
    keys = goodput.fresh(("cdl-c", 8, 3), 0).model_dump(
        exclude={"channel", "antennas", "users", "slots", "subbands"}
    )
    trace = {"file": str(file), "variable": "H", "axes": "slots,subbands,users,antennas"}
    return fit_to_trace(Scenario(**keys | {"trace": trace}))


def least_power(file: Path) -> list[promises.Score]:
    """Without reports and with them, on CSI every 1 ms. A user's subbands count as one promise."""
    changes = {"controller.objective": "power", "controller.method": "loading"}
    changes |= {"spec.sinr_db": SINR_DB, "spec.max_power": 40.0 * goodput.SUBBANDS}
    changes |= {"csi.error_variance": NOISE, "csi.interval_slots": 2}
    scenario, scores = with_overrides(stored(file), changes), []
    H, csi = drops.channels(scenario, None)
    spec = CellSpec(
        SINR_DB, 0.1, goodput.NOISE, max_power=scenario.spec.max_power, measurement_noise=NOISE
    )
    for learning in (False, True):
        design = with_overrides(scenario, {"controller.learning": learning})
        scores.append(promises.score(drops.play(design_of(design, spec), design, H, csi)))
    return scores


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "files", nargs="+", type=Path, help="NPZ files whose `H` is 24 subbands in slots of 0.5 ms"
    )
    options = arguments.parse_args()
    files = options.files[: 2 if options.quick else None]
    run = partial(goodput.run, argparse.Namespace(cache=None))
    results = list(drops.on_every_core(run, [stored(file) for file in files]))
    goodput.summarise(f"The most rate, over {len(files)} drops.", results)
    table("The least power.", "Reports", "Worst promised outage", "Served", "In the worst drop")
    both = zip(*drops.on_every_core(least_power, files), strict=True)
    for name, scores in zip(("no", "yes"), both, strict=True):
        served = [score.served for score in scores]
        worst = max(share for score in scores for share in score.promised)
        row(name, worst, f"{np.mean(served):.1%}", f"{min(served):.1%}")


if __name__ == "__main__":
    main()
