"""Steps within budget at 6 antennas and 6 users, with every promise and cap checked by sampling."""

import math
import time
from collections import Counter

import numpy as np
from scipy import stats

import safebeam as sb
from benchmarks.link_common import Share, header, radio, ratio
from benchmarks.tables import parser, row
from safebeam.numerics.arrays import Complexes
from safebeam_sim.radio.gaussian import circular
from safebeam_sim.radio.sinr import below, sinr_db

VARIANCE, OUTAGE, MAX_POWER, MAX_ANTENNA_POWER = 0.002, 0.1, 20.0, 5.0
CAPS = {"max_power": MAX_POWER, "max_antenna_power": MAX_ANTENNA_POWER}
DRAWS = (500, 100_000)  # for every step, and for those that come close to the target


def worst_outage(csi: Complexes, decisions: list[sb.Decision], spec: sb.Spec) -> float:
    """The highest sampled outage of any served user in any step."""
    errors = math.sqrt(VARIANCE) * circular(np.random.default_rng(1), (DRAWS[-1], *csi.shape[1:]))
    worst = 0.0
    for H, decision in zip(csi, decisions, strict=True):
        for draws in DRAWS:
            achieved = sinr_db(H + errors[:draws], decision.W, spec.noise_power)
            outage = (below(achieved, decision.sinr_db).mean(axis=0) * decision.served).max()
            if outage < 0.6 * OUTAGE:
                break
        worst = max(worst, outage)
    return worst


def over_caps(W: Complexes) -> bool:
    powers = (np.abs(W) ** 2).sum(axis=1)
    return bool(powers.sum() > MAX_POWER or powers.max() > MAX_ANTENNA_POWER)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = arguments.parse_args()
    steps = 400 if options.quick else 4000
    clock = time.thread_time if options.cpu_time else time.perf_counter
    header(
        f"Target {OUTAGE}. Served is relative to the same steps without a budget.",
        *("Channels", "Budget", "In time", "p99 ms", "Served", "Worst outage", "Over cap", "Rungs"),
    )
    fresh = {"fading": "gauss-markov", "doppler_hz": 383}  # J₀ is zero after one slot
    for name, channel, targets in (
        ("slow", {"doppler_hz": 10}, {}),
        ("fresh", fresh, {}),
        ("fresh, both caps", fresh, CAPS),
        ("fresh, both caps, 13 dB", fresh, CAPS | {"sinr_db": 13}),
    ):
        spec, _, csi = radio(steps, antennas=6, users=6, spec=targets, channel=channel)
        unhurried = sb.Controller(spec)
        possible = [unhurried.step(H).served.sum() for H in csi]
        for budget_ms in (0.5, 2.0):
            controller = sb.Controller(spec, clock=clock)
            controller.prepare(6, 6)
            decisions, elapsed_ms = [], np.empty(steps)
            for slot, H in enumerate(csi):
                began = clock()
                decision = controller.step(H, budget_ms)
                elapsed_ms[slot] = 1e3 * (clock() - began)
                decisions.append(decision)
            in_time = stats.binomtest(int((elapsed_ms <= budget_ms).sum()), steps)
            rungs = Counter(decision.rung for decision in decisions).most_common()
            row(
                name,
                f"{budget_ms:g} ms",
                Share(in_time.statistic, *in_time.proportion_ci()),
                f"{np.percentile(elapsed_ms, 99):.2f}",
                ratio([decision.served.sum() for decision in decisions], possible),
                f"{worst_outage(csi, decisions, spec):.3f}",
                sum(over_caps(decision.W) for decision in decisions) if targets else "no caps",
                ", ".join(f"{rung} {count}" for rung, count in rungs),
            )


if __name__ == "__main__":
    main()
