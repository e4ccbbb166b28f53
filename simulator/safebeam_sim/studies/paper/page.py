"""The report of the paper's examples."""

from functools import partial
from itertools import groupby

import numpy as np
from scipy.special import bdtrc

from safebeam import BoundedError
from safebeam.methods import find_method
from safebeam_sim.report.page import Chart, Marked, Page, Section, Table
from safebeam_sim.studies.paper import experiments, figures, runtimes
from safebeam_sim.studies.paper.counts import (
    MAX_STANDARD_ERRORS,
    THEIR_DRAWS,
    Count,
    count_feasible,
)
from safebeam_sim.studies.paper.experiments import EXPERIMENTS, Experiment, Variant
from safebeam_sim.studies.paper.study import Study
from safebeam_sim.studies.paper.trials import NUM_ERROR_SAMPLES

_FALSE_ALARM = 0.01  # of calling any promise in the whole study broken, when none is


def paper_page(study: Study) -> Page:
    counts = count_feasible(study)
    settings, comparison = study.settings, _comparison_table(counts)
    num_broken, num_checked = broken_promises(study)
    if num_broken:
        verdict = Marked("A safe method broke its outage promise", "bad")
    elif any(count.differs_from(count.independent) for count in counts):
        verdict = Marked("Some counts differ from the independent run", "warn")
    else:
        verdict = Marked(
            "Every count agrees with the independent run, within sampling error", "good"
        )
    return Page(
        title="The paper's Examples 1 to 4",
        setting=f"Wang, So, Chang, Ma and Chi, arXiv 1108.0982. {settings.num_draws} Rayleigh "
        f"draws, seed {settings.seed}, noise power {experiments.NOISE_POWER}. "
        f"The study took {settings.elapsed_s:.0f} seconds.",
        verdict=verdict,
        findings=[
            _agreement("the independent run", [(count, count.independent) for count in counts]),
            _agreement("the paper", [(count, count.paper) for count in counts]),
            f"Of {num_checked:,} answers from safe methods, each tried on {NUM_ERROR_SAMPLES:,} "
            f"random errors, {num_broken} had outage significantly above the target.",
            _undecided(study),
        ],
        summary=[],
        sections=[*_sections(study, counts), Section("Counts compared", tables=[comparison])],
        details=[comparison],
    )


def broken_promises(study: Study) -> tuple[int, int]:
    """How many answers of safe methods had too much sampled outage, and out of how many."""
    tails = []
    for experiment in EXPERIMENTS:
        bounded = isinstance(experiment.error, BoundedError)
        for design in experiment.designs:
            if (bounded and design.method == "exact") or not find_method(
                design.method, bounded
            ).safe:
                continue
            outage = figures.at_pick(study, experiment, design)["outage"]
            misses = np.rint(outage[~np.isnan(outage)] * NUM_ERROR_SAMPLES).astype(int)
            tail = bdtrc(misses - 1, NUM_ERROR_SAMPLES, experiment.outage)
            tails.append(tail * experiment.num_users)  # the worst of that many users
    chance = np.concatenate(tails)
    return int((chance * len(chance) < _FALSE_ALARM).sum()), len(chance)


def _agreement(source: str, pairs: list[tuple[Count, int | None]]) -> str:
    compared = [(count, theirs) for count, theirs in pairs if theirs is not None]
    differing = [count for count, theirs in compared if count.differs_from(theirs)]
    places = [
        f"Method {label} with outage {outage:g} at "
        f"{', '.join(str(count.sinr_db) for count in group)} dB"
        for (label, outage), group in groupby(
            differing, lambda count: (count.design.label, count.experiment.outage)
        )
    ]
    agreeing = f"{len(compared) - len(differing)} of {len(compared)} counts agree with {source}."
    return f"{agreeing} These differ: {'; '.join(places)}." if places else agreeing


def _undecided(study: Study) -> str:
    undecided = sum(int(trials["undecided"].sum()) for trials in study.arrays.values())
    total = sum(trials.size for trials in study.arrays.values())
    return (
        f"{undecided:,} of {total:,} problems ended with neither beams nor a proof of "
        "infeasibility. The figures count them as infeasible."
    )


def _comparison_table(counts: list[Count]) -> Table:
    def beside(count: Count, theirs: int | None) -> str | Marked:
        if theirs is None:
            return "–"
        text = f"{theirs} ({count.distance(theirs):+.1f})"
        return Marked(f"differs: {text}", "warn") if count.differs_from(theirs) else text

    def ours(count: Count) -> str:
        scale = THEIR_DRAWS / count.num_draws
        return f"{scale * count.feasible:.0f} ± {scale * count.standard_error:.0f}"

    return Table(
        f"Feasible draws per {THEIR_DRAWS} at 3 antennas and 3 users, ± one standard error. In "
        "brackets: ours less theirs, in standard errors of that difference; beyond "
        f"±{MAX_STANDARD_ERRORS} they differ. The independent run is a separate CVXPY "
        "transcription of the paper's formulas, on other channels. Counts in a column share their "
        "draws, so they tend to be high or low together.",
        ["Method", "Outage", "SINR (dB)", "Ours", "Paper", "Independent run"],
        [
            [
                count.design.label,
                f"{count.experiment.outage:g}",
                str(count.sinr_db),
                ours(count),
                beside(count, count.paper),
                beside(count, count.independent),
            ]
            for count in counts
            if count.paper is not None or count.independent is not None
        ],
    )


def _rank_table(counts: list[Count], *shown: Experiment) -> Table:
    rows: dict[Variant, list[str]] = {}
    columns: dict[str, None] = {}
    for count in counts:
        if any(count.experiment is experiment for experiment in shown):
            columns[f"{count.sinr_db} dB, ρ {count.experiment.outage:g}"] = None
            ratio = f"{count.rank_one}/{count.feasible}"
            rows.setdefault(count.design, []).append(
                ratio if count.design.convex else str(count.feasible)
            )
    return Table(
        "Rank-one solutions / feasible relaxations, by SINR target and outage ρ. exact has no "
        "relaxation, so its row is the number of draws served.",
        ["Method", *columns],
        [[design.label, *cells] for design, cells in rows.items()],
    )


def _design_table(study: Study, experiment: Experiment) -> Table:
    pick = experiment.targets_db.index(experiment.pick_db)
    rows = []
    for design in experiment.designs:
        trials = figures.at_pick(study, experiment, design)
        served = np.isfinite(trials["power"])
        row = [
            design.label,
            str(served.sum()),
            f"{figures.median_power_db(study, experiment, design)[pick]:.2f}",
            str(study.trials(experiment, design)["undecided"].sum()) if design.convex else "–",
        ]
        if experiment.sampled:
            outage = trials["outage"][served] if served.any() else np.array([np.nan])
            row += [f"{np.median(outage):.4f}", f"{outage.max():.4f}"]
        rows.append(row)
    header = ["Design", "Draws served", "Median power (dB)", "Undecided, all targets"]
    return Table(
        f"{experiment.num_antennas} antennas and {experiment.num_users} users at "
        f"{experiment.pick_db} dB. Power is over the draws that every design serves."
        + (
            " Outage is the worst user's, so sampling error lifts it." if experiment.sampled else ""
        ),
        header + (["Median sampled outage", "Highest"] if experiment.sampled else []),
        rows,
    )


def _charts(study: Study, experiment: Experiment) -> list[Chart]:
    size = f"{experiment.num_antennas} antennas, {experiment.num_users} users"
    charts = [
        Chart(
            f"{experiment.name}-feasibility",
            f"Share of draws for which beams were found; {size}.",
            partial(figures.draw_feasibility, study, experiment),
        ),
        Chart(
            f"{experiment.name}-power",
            f"Median power over the {figures.common_draws(study, experiment).sum()} "
            f"draws that every design serves at {experiment.pick_db} dB. A line ends where its "
            "design loses half of them.",
            partial(figures.draw_power, study, experiment),
        ),
    ]
    if experiment.sampled:
        caption = (
            f"Histograms of SINR satisfaction at {experiment.pick_db} dB, from "
            f"{NUM_ERROR_SAMPLES:,} errors a draw. Right of the line is safe; far right wastes "
            "power. Sampling error, of about 0.003, spreads a design that is on the line."
        )
        draw = partial(figures.draw_satisfaction, study, experiment)
        charts.append(Chart(f"{experiment.name}-satisfaction", caption, draw))
    return charts


def _sections(study: Study, counts: list[Count]) -> list[Section]:
    one, strict, two_a, two_b, three, four = EXPERIMENTS
    timing = Chart(
        "example1-runtime",
        f"Run time at {runtimes.SPEC.sinr_db:g} dB, from a cold start and without compiling: the "
        f"median of {runtimes.NUM_DRAWS['newton']} draws on the Newton engine, and of "
        f"{runtimes.NUM_DRAWS['conic']} on the conic engine.",
        partial(figures.draw_runtimes, study),
    )
    return [
        Section(
            "Example 1: white errors",
            "Error variance 0.002 and outage 0.1. III is the corrected method: as published, it is "
            "not always safe. SOCP is safebeam's own derivation, and is much less "
            "conservative than the paper's baseline.",
            [*_charts(study, one), timing],
            [_design_table(study, one), _rank_table(counts, one, strict)],
        ),
        Section(
            "Example 2: correlated errors",
            "Correlation 0.9 between neighbouring antennas and outage 0.01, with error variance "
            "0.002 for 8 users and 0.01 for 6. Solved by Newton steps alone, which leave a few "
            "draws undecided.",
            _charts(study, two_a) + _charts(study, two_b),
            [_design_table(study, two_a), _design_table(study, two_b)],
        ),
        Section(
            "Example 3: bisection",
            "Error variance 0.002 and outage 0.1. Bisection loosens a method's bound until the "
            "true outage reaches the target; exact imposes the true outage directly.",
            _charts(study, three),
            [_design_table(study, three)],
        ),
        Section(
            "Example 4: uniform errors",
            "Errors uniform on ±0.02 and outage 0.1. exact takes them for Gaussian errors of the "
            "same variance, so here it promises nothing: the histogram shows what it delivers.",
            _charts(study, four),
            [_design_table(study, four), _rank_table(counts, four)],
        ),
    ]
