"""Whether promises hold on TR 38.901 channels, and at what power beside predicted RZF."""

import argparse
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks import drops
from benchmarks.link_common import Share, ratio
from benchmarks.tables import parser, row, table
from safebeam_protocol import CellSpec
from safebeam_sim.scenario import Scenario, with_overrides
from safebeam_sim.station.peers import design_of

MODES = ("stated", "unstated", "learning")
NOISE, CAP = 0.1, 10.0
_FEWEST = 20  # updates with a promise, from which a user has an interval


class Case(NamedTuple):
    model: str
    antennas: int
    speed_kmh: int
    period_ms: int  # between estimates
    delay_ms: int
    csi_snr_db: int
    outage: float = 0.1
    scrambled: bool = False
    raw: bool = False  # whether the noise is stated as such, or as a `GaussianError`
    seed: int | None = None  # None is a stored drop


STORED = [
    Case("uma", 8, 60, 1, 2, 25),
    Case("cdl-a", 8, 60, 1, 2, 25),
    Case("cdl-c", 8, 30, 1, 2, 25),
    Case("cdl-c", 32, 30, 1, 2, 25),
    Case("umi", 8, 30, 1, 2, 25),
    Case("umi", 8, 3, 5, 1, 25),
    Case("cdl-d", 8, 30, 5, 1, 30),
    Case("cdl-c", 8, 30, 10, 4, 20),
    Case("uma", 8, 30, 5, 1, 30, 0.01),
    Case("uma", 8, 30, 1, 2, 25, 0.01, scrambled=True),
]


class Score(NamedTuple):
    promised: list[Share]  # each user's outage among its promises
    scarce: np.ndarray  # broken promises and all promises, of the users with too few for that
    delivered: Share  # the worst user's, over all slots
    served: float
    power_db: float  # the median


def fresh_cases(count: int, seed: int) -> list[Case]:
    rng = np.random.default_rng(seed)
    options = [3, 15, 30, 60], [1, 2, 5, 10], [1, 2, 4], [20, 25, 30], [0.1, 0.1, 0.01]
    return [
        Case(
            drops.MODELS[number % len(drops.MODELS)],
            (8, 32)[number % 2],
            *(rng.choice(values).item() for values in (*options, [False, True], [False, True])),
            seed=int(rng.integers(2**31)),
        )
        for number in range(count)
    ]


def scenario_of(case: Case) -> Scenario:
    csi = {
        "model": "raw",
        "error_variance": 10 ** (-case.csi_snr_db / 10),
        "random_phase": case.scrambled,
        "interval_slots": round(case.period_ms / drops.SLOT_MS),
        "delay_slots": round(case.delay_ms / drops.SLOT_MS),
    }
    spec = {"sinr_db": 5 if case.antennas == 8 else 10, "outage": case.outage, "max_power": CAP}
    return drops.drop(*case[:3], case.seed or 0, csi=csi, spec=spec)


def run(options: argparse.Namespace, case: Case) -> dict[str, Score]:
    scenario = source = scenario_of(case)
    if case.seed is None:
        name = f"{case.model.replace('-', '')}_{case.antennas}ant_{case.speed_kmh}kmh.npz"
        trace = {"file": str(options.stored / name), "variable": "H"}
        source = Scenario(**scenario.model_dump(exclude={"channel"}) | {"trace": trace})
        scenario = with_overrides(scenario, {"users": np.load(trace["file"])["H"].shape[1]})
        source = with_overrides(source, {"users": scenario.users})
    H, csi = drops.channels(source, options.cache)
    scores = {}
    for mode in (*MODES, "rzf"):
        changes = {
            "controller.method": "rzf" if mode == "rzf" else options.method,
            "controller.ageing": "known" if mode == "stated" else "learned",
            "controller.learning": mode == "learning",
        }
        error = {"measurement_noise" if case.raw else "error_variance": scenario.csi.error_variance}
        targets = scenario.spec.sinr_db, case.outage, NOISE
        spec = CellSpec(*targets, max_power=CAP, **(error if mode == "stated" else {}))
        design = with_overrides(scenario, changes)
        scores[mode] = score(drops.play(design_of(design, spec), design, H, csi))
    return scores


def score(played: drops.Played) -> Score:
    wanted, promised, in_outage, broken, _ = played.outcomes
    # One update's slots fail together, so intervals are over the updates that made a promise.
    by_update = np.reshape([broken, promised], (2, len(played.power), -1, wanted.shape[1])).sum(2)
    users = [own[:, own[1] > 0] for own in by_update.transpose(2, 0, 1)]
    pairs = zip(in_outage[played.settled].T, wanted[played.settled].T, strict=True)
    return Score(
        [ratio(*own) for own in users if own.shape[1] >= _FEWEST],
        sum((own.sum(axis=1) for own in users if own.shape[1] < _FEWEST), np.zeros(2)),
        max(ratio(*pair) for pair in pairs),
        promised[played.settled].mean(),
        10 * np.log10(np.median(played.power[drops.SETTLE :]) + 1e-30),
    )


def meets(score: Score, case: Case) -> bool:
    """Within a fifth of the target, which is about what a run can resolve."""
    return score.delivered.value <= 1.2 * case.outage


def summarise(cases: list[Case], results: list[dict[str, Score]]) -> None:
    table(
        f"Promises over {len(cases)} drops: an interval for each user. One that lies exactly at "
        "its target is wholly above it in 2.5% of runs.",
        *("Mode", "Intervals", "Wholly above the target", "By chance", "Above twice the target"),
        *("Mean outage / target", f"The same, of users with under {_FEWEST} promises"),
    )
    for mode in MODES:
        pairs = zip(cases, results, strict=True)
        shares = np.array([np.divide(s, c.outage) for c, r in pairs for s in r[mode].promised])
        over = [np.count_nonzero(shares[:, 1] > times) for times in (1, 2)]
        chance = f"{0.025 * len(shares):.1f}"
        scarce = sum(r[mode].scarce * [1, c.outage] for c, r in zip(cases, results, strict=True))
        means = shares[:, 0].mean(), scarce[0] / max(scarce[1], 1e-9)
        row(mode, len(shares), over[0], chance, over[1], *(f"{mean:.2f}" for mean in means))
    bearable = [(c, r) for c, r in zip(cases, results, strict=True) if meets(r["rzf"], c)]
    table(
        f"The {len(bearable)} drops in which `rzf` meets the target over all slots.",
        *("Mode", "Served, mean", "Drops under 90% served", "Drops that meet the target"),
        "Power over `rzf`, dB",
    )
    for mode in MODES:
        served = [each[mode].served for _, each in bearable]
        met = sum(meets(each[mode], case) for case, each in bearable)
        gaps = [e[mode].power_db - e["rzf"].power_db for _, e in bearable if e[mode].served >= 0.9]
        half = stats.sem(gaps) * stats.t.ppf(0.975, len(gaps) - 1)
        saved = f"{fmean(gaps):+.2f} ± {half:.2f}"
        row(mode, f"{fmean(served):.3f}", sum(share < 0.9 for share in served), met, saved)
    rest = [(c, r) for c, r in zip(cases, results, strict=True) if not meets(r["rzf"], c)]
    met = sum(meets(each["learning"], case) for case, each in rest)
    print(f"\nOf the other {len(rest)} drops, learning meets the target in {met}.")


def describe(case: Case, scores: dict[str, Score]) -> None:
    cells = [
        f"{max(s.promised, default=[0])[0]:.3f} {s.served:.2f} {s.delivered.value:.3f} "
        f"{s.power_db:+.1f}" + "!" * any(share.low > case.outage for share in s.promised)
        for s in scores.values()
    ]
    row(" ".join(f"{value:g}" if value != case.model else value for value in case[:-1]), *cells)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--stored", type=Path, help="a folder of the drops that STORED names")
    arguments.add_argument("--cache", type=Path, help="a folder in which to keep fresh drops")
    arguments.add_argument("--seed", type=int, default=2027, help="tuned on: 2026, 2028, under 10")
    arguments.add_argument("--method", default="exact")
    options = arguments.parse_args()
    cases = STORED * bool(options.stored) + fresh_cases(7 if options.quick else 70, options.seed)
    table(
        "For the worst user: promised outage, served, delivered outage, and the median power in "
        "dB. A ! marks an interval that is wholly above the target.",
        " ".join(Case._fields[:-1]),
        *MODES,
        "rzf",
    )
    results = []
    for case, scores in zip(cases, drops.on_every_core(partial(run, options), cases), strict=True):
        describe(case, scores)
        results.append(scores)
    summarise(cases, results)


if __name__ == "__main__":
    main()
