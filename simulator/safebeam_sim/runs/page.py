"""The report of a run: the chosen design, beside any other that ran on the same channels."""

import math
from collections.abc import Sequence
from functools import partial

from safebeam_sim.report.page import Chart, Marked, Page, Section, Table, number, percent
from safebeam_sim.results import Run
from safebeam_sim.runs import figures
from safebeam_sim.runs.shares import Share, delivered_outage, promised_outage, worst
from safebeam_sim.scenario import Scenario

# Outage measured above its target passes as sampling error only if its interval ends by this
# multiple of the target.
_CLOSE = 1.6


def run_page(runs: Sequence[Run]) -> Page:
    chosen = runs[0]
    if not chosen.slots:
        raise ValueError(f"{chosen.path} holds no slots: the run ended before its first")
    runs = [run for run in runs if run.slots]
    return Page(
        title=f"Run: {chosen.scenario.name}",
        setting=_describe(chosen.scenario),
        verdict=verdict(chosen),
        findings=_findings(runs),
        summary=[_design_table(runs)],
        sections=_sections(runs),
    )


def _describe(scenario: Scenario) -> str:
    channels = (
        "measured channels" if scenario.trace.file else f"{scenario.channel.fading.title()} fading"
    )
    setting = (
        f"{scenario.antennas} antennas, {scenario.users} users, {scenario.slots:,} slots of "
        f"{scenario.period_ms:g} ms in {scenario.clock}, {channels}, "
        f"CSI model {scenario.csi.model}, seed {scenario.seed}."
    )
    return f"{setting} {scenario.description}".strip()


def verdict(run: Run) -> Marked:
    method, users = run.scenario.method, run.scenario.users
    if broken := _num_over(run, promised_outage(run)):
        return Marked(f"{method} broke its outage promise to {broken} of {users} users", "bad")
    over = _num_over(run, delivered := delivered_outage(run))
    if not run.served.any():
        outcome = f", and {over} of {users} users missed the outage target" if over else ""
        return Marked(f"{method} promised nothing{outcome}", "bad" if over else "warn")
    if over:
        return Marked(
            f"{method} kept its promises, but could not promise every slot: "
            f"{over} of {users} users missed the outage target overall",
            "warn",
        )
    above = [
        share.interval(users)[1] / target
        for share, target in zip(delivered, run.outage_target, strict=True)
        if share.value > target
    ]
    if max(above, default=0) > _CLOSE:
        return Marked(
            f"{method} measured above the outage target, in a run too short to rule out chance",
            "warn",
        )
    hedge = ", to within sampling error" if above else ""
    return Marked(f"{method} kept every user's outage within the target{hedge}", "good")


def _num_over(run: Run, shares: list[Share]) -> int:
    pairs = zip(shares, run.outage_target, strict=True)
    return sum(share.exceeds(target, len(shares)) for share, target in pairs)


def _findings(runs: Sequence[Run]) -> list[str]:
    chosen, findings = runs[0], []
    for run in runs:
        share, target = worst(delivered_outage(run), run.outage_target)
        finding = (
            f"{run.scenario.method}: the worst user was below its SINR target in "
            f"{percent(share.value)} of slots, where {percent(target)} is allowed"
        )
        if (
            run is not chosen
            and run.slots == chosen.slots
            and run.power.any()
            and chosen.power.any()
        ):
            saved_db = 10 * math.log10(chosen.power.mean() / run.power.mean())
            finding += f", with {abs(saved_db):.2f} dB {'less' if saved_db > 0 else 'more'} power"
        findings.append(f"{finding}.")
    answers = chosen.rung[chosen.rung != ""]
    if num_lower := int((answers != chosen.scenario.method).sum()):
        findings.append(f"Fallback rungs gave {num_lower:,} of {len(answers):,} answers.")
    if chosen.missed.any():
        findings.append(
            f"Beams came late or never for {chosen.missed.sum():,} of {chosen.due.sum():,} updates."
        )
    return findings + [
        f"{run.scenario.method} was cut short after {run.slots:,} of {run.scenario.slots:,} slots."
        for run in runs
        if run.slots < run.scenario.slots
    ]


def _design_table(runs: Sequence[Run]) -> Table:
    rows = []
    for run in runs:
        summary = run.summary()
        outages = (delivered_outage(run), promised_outage(run))
        highest = [worst(shares, run.outage_target) for shares in outages]
        rows.append(
            [
                run.scenario.method,
                *(share.against(target, run.scenario.users) for share, target in highest),
                percent(run.served.sum() / max(1, run.present.sum())),
                number(summary["mean_power"]),
                " / ".join(map(number, summary["latency_ms"].values())),
                percent(summary["deadline_miss_fraction"]),
            ]
        )
    return Table(
        "Outage is the worst user's. Delivered outage counts every slot; promised outage counts "
        "those in which the user was served, that is, promised its target. Latency is over "
        "the updates that were answered.",
        [
            "Design",
            "Delivered outage",
            "Promised outage",
            "Served",
            "Mean power",
            "Latency p50 / p99 / max (ms)",
            "Late",
        ],
        rows,
    )


def _user_table(run: Run) -> Table:
    users = run.scenario.users
    delivered, promised = delivered_outage(run), promised_outage(run)
    return Table(
        f"Each user under {run.scenario.method}.",
        ["User", "SINR target (dB)", "Outage target", "Delivered", "Promised", "Slots served"],
        [
            [
                str(user),
                f"{run.target_sinr_db[user]:g}",
                percent(target),
                delivered[user].against(target, users),
                promised[user].against(target, users),
                f"{promised[user].total:,} of {delivered[user].total:,}",
            ]
            for user, target in enumerate(run.outage_target)
        ],
    )


def _sections(runs: Sequence[Run]) -> list[Section]:
    chosen = runs[0]
    method = chosen.scenario.method
    outage = [
        Chart(
            "outage",
            "Share of all its slots in which each user was below its SINR target.",
            partial(figures.draw_outage, runs, promised=False),
        ),
        Chart(
            "sinr",
            "Distribution of SINR on the true channel. Where a curve crosses the target is the "
            "mean outage; a user without a beam counts at the far left.",
            partial(figures.draw_sinr, runs),
        ),
    ]
    if chosen.served.any() and (chosen.served != chosen.present).any():
        caption = "The same share among the slots in which each user was served."
        outage.append(
            Chart("outage-promised", caption, partial(figures.draw_outage, runs, promised=True))
        )
    power = [Chart("power", "Transmit power over the run.", partial(figures.draw_power, runs))]
    if beams := figures.first_full_beams(chosen):
        caption = (
            f"Beams of {method} in slot {beams[0]}, as a half-wavelength line array would radiate "
            f"them (at most {figures.MAX_BEAMS} users). In rich scattering they have no one lobe."
        )
        power.append(Chart("beams", caption, partial(figures.draw_patterns, beams[1])))
    timing = [
        Chart(
            "latency",
            "The tail of latency. Updates that were never answered count as the slowest."
            + (
                " In lockstep, slots wait for their beams."
                if chosen.scenario.clock == "lockstep"
                else ""
            ),
            partial(figures.draw_latency, runs),
        ),
        Chart(
            "rungs",
            f"Which rung answered the updates of {method}, over the run.",
            partial(figures.draw_rungs, chosen),
        ),
    ]
    return [
        Section(
            "Outage and SINR",
            "The 95% confidence intervals hold for all users together, and are widened where "
            "outages come in bursts.",
            outage,
            [_user_table(chosen)],
        ),
        Section("Power and beams", charts=power),
        Section("Latency and rungs", charts=timing),
    ]
