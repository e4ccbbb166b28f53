"""The report of a run: the chosen design, beside any other that ran on the same channels."""

import math
from collections.abc import Sequence
from functools import partial

from safebeam_sim.report.page import Chart, Marked, Page, Section, Table, number, percent, tenths
from safebeam_sim.results import Run, fair_mean
from safebeam_sim.runs import figures
from safebeam_sim.runs.figures import noun
from safebeam_sim.runs.scheduling import scheduling_section
from safebeam_sim.runs.shares import Share, delivered_outage, promised_outage, worst
from safebeam_sim.scenario.model import RIVALS, Scenario

# Outage measured above its target passes as sampling error only if its interval ends by this
# multiple of the target.
_CLOSE = 1.6

_FADINGS = {name.lower(): name for name in ("Jakes", "Gauss-Markov", "UMi", "UMa")}
_FADINGS |= {name: name for name in ("clustered", "drifting")}
_REFUSALS = {"learning": "still learning", "awaiting_csi": "awaiting CSI"}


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
    fading = scenario.channel.fading
    channels = (
        "measured channels"
        if scenario.trace.file
        else f"{_FADINGS.get(fading, fading.upper())} fading"
    )
    setting = (
        f"{sizes_text(scenario)}, {scenario.slots:,} slots of "
        f"{scenario.period_ms:g} ms in {scenario.clock}, {channels}, "
        f"CSI model {scenario.csi_model}, seed {scenario.seed}."
    )
    return " ".join(filter(None, (setting, settling_text(scenario), scenario.description)))


def sizes_text(scenario: Scenario) -> str:
    rows, users = scenario.terminal_antennas, f"{scenario.users} users"
    users = f"{scenario.terminals} terminals with {rows} antennas" if rows > 1 else users
    band = f", {scenario.subbands} subbands" if scenario.band_shape else ""
    return f"{scenario.antennas} antennas, {users}{band}"


def settling_text(scenario: Scenario) -> str:
    slots = scenario.first_counted
    return f"The first {slots:,} slots are left out for every design, to settle." if slots else ""


def _failure(run: Run) -> str:
    return "got no block through" if run.scenario.for_rate else "was below its SINR target"


def refusal_texts(run: Run) -> list[str]:
    return [
        f"{_REFUSALS.get(name, name.replace('_', ' '))} {tenths(share)}"
        for name, share in run.refusals().items()
    ]


def total_goodput(run: Run) -> float:
    return float(run.outcomes.goodput.sum() / max(run.counted.sum(), 1))


def verdict(run: Run) -> Marked:
    """Under `max_layers` users must wait their turn, so the target is for the blocks sent."""
    method, users, pool = run.scenario.method, len(run.outage_target), _is_pool(run)
    of_all, promised = f"of {users} {noun(run)}s", promised_outage(run)
    if broken := _num_over(run, promised):
        return Marked(f"{method} broke its outage promise to {broken} {of_all}", "bad")
    over = _num_over(run, delivered := delivered_outage(run))
    if not run.outcomes.promised.any():
        outcome = f", and {over} {of_all} missed the outage target" if over else ""
        return Marked(f"{method} promised nothing{outcome}", "bad" if over else "warn")
    if pool and (starved := run.summary()["served_fraction"].count(0)):
        return Marked(f"{method} never scheduled {starved} {of_all}, which had data", "warn")
    if over and not pool:
        return Marked(
            f"{method} kept its promises, but could not promise every slot: "
            f"{over} {of_all} missed the outage target overall",
            "warn",
        )
    above = [
        share.interval(users)[1] / target
        for share, target in zip(promised if pool else delivered, run.outage_target, strict=True)
        if share.value > target
    ]
    if max(above, default=0) > _CLOSE:
        return Marked(
            f"{method} measured above the outage target, in a run too short to rule out chance",
            "warn",
        )
    hedge = ", to within sampling error" if above else ""
    kept = "block errors" if pool else "outage"
    return Marked(f"{method} kept every {noun(run)}'s {kept} within the target{hedge}", "good")


def _is_pool(run: Run) -> bool:
    return run.scenario.controller.max_layers is not None


def _num_over(run: Run, shares: list[Share]) -> int:
    pairs = zip(shares, run.outage_target, strict=True)
    return sum(share.exceeds(target, len(shares)) for share, target in pairs)


def _findings(runs: Sequence[Run]) -> list[str]:
    chosen, findings = runs[0], []
    for run in runs:
        shares = promised_outage(run) if _is_pool(run) else delivered_outage(run)
        share, target = worst(shares, run.outage_target)
        failure = "lost {} of its blocks" if _is_pool(run) else f"{_failure(run)} in {{}} of slots"
        finding = (
            f"{run.scenario.method}: the worst {noun(run)} {failure.format(percent(share.value))}, "
            f"where {percent(target)} is allowed"
        )
        if run.scenario.for_rate:
            finding += f"; all together carried {number(total_goodput(run))} bit/s/Hz"
            if run.scenario.schedules:
                finding += f", and their geometric mean was {number(fair_mean(run.goodputs))}"
        elif (
            run is not chosen and run.slots == chosen.slots and run.mean_power and chosen.mean_power
        ):
            saved_db = 10 * math.log10(chosen.mean_power / run.mean_power)
            finding += f", with {abs(saved_db):.2f} dB {'less' if saved_db > 0 else 'more'} power"
        findings.append(f"{finding}.")
    if refusals := refusal_texts(chosen):
        findings.append(f"Why users had no promise: {', '.join(refusals)}.")
    if rivals := [run for run in runs if run.scenario.method in RIVALS]:
        whom = "those whom it chooses" if "not_admitted" in rivals[-1].refusals() else "everyone"
        findings.append(
            f"{rivals[-1].scenario.method} schedules {whom}, which counts as serving, "
            "and is never late."
        )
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
        cells = [share.against(target, len(run.outage_target)) for share, target in highest]
        rows.append(
            [
                run.scenario.method,
                percent(highest[0][0].value) if _is_pool(run) else cells[0],
                cells[1],
                tenths(run.outcomes.promised.sum() / max(1, run.outcomes.wanted.sum())),
                number(total_goodput(run)),
                number(summary["mean_power"]),
                " / ".join(map(number, summary["latency_ms"].values())),
                tenths(summary["deadline_miss_fraction"]),
            ]
        )
    promise = (
        "a rate, so it is the share of lost blocks" if runs[0].scenario.for_rate else "its target"
    )
    every = "every slot with data, waiting too" if runs[0].scenario.schedules else "every slot"
    return Table(
        f"Outage is the worst user's. Delivered outage counts {every}; promised outage counts "
        f"those in which the user was served, that is, promised {promise}. Goodput is that of "
        "all users. Latency is over the updates that were answered.",
        [
            "Design",
            "Delivered outage",
            "Promised outage",
            "Served",
            "Goodput (bit/s/Hz)",
            "Mean power",
            "Latency p50 / p99 / max (ms)",
            "Late",
        ],
        rows,
    )


def _user_table(run: Run) -> Table:
    users = run.scenario.users
    delivered, promised = delivered_outage(run), promised_outage(run)
    goodputs = run.goodputs
    return Table(
        f"Each user under {run.scenario.method}.",
        ["User", "SINR target (dB)", "Outage target", "Delivered", "Promised", "Served", "Goodput"],
        [
            [
                str(user),
                f"{run.target_sinr_db[user]:g}",
                percent(target),
                delivered[user].against(target, users),
                promised[user].against(target, users),
                f"{promised[user].total:,} of {delivered[user].total:,}",
                number(goodputs[user]),
            ]
            for user, target in enumerate(run.outage_target)
        ],
    )


def _sections(runs: Sequence[Run]) -> list[Section]:
    chosen = runs[0]
    method = chosen.scenario.method
    for_rate, schedules = chosen.scenario.for_rate, chosen.scenario.schedules
    outage = [
        Chart(
            "outage",
            f"Share of all its slots in which each {noun(chosen)} {_failure(chosen)}.",
            partial(figures.draw_outage, runs, promised=False),
        ),
        Chart(
            "sinr",
            "Distribution of SINR on the true channel. Where a curve crosses the target is the "
            "mean outage; a user without a beam counts at the far left.",
            partial(figures.draw_sinr, runs),
        ),
    ]
    if for_rate:
        caption = (
            f"Each {noun(chosen)}'s goodput: the rate of its blocks that got through, over all its "
            f"slots{' with data' if chosen.scenario.traffic.data_slots else ''}."
        )
        outage[1] = Chart("goodput", caption, partial(figures.draw_goodput, runs))
    if _is_pool(chosen):
        caption = "Share of each terminal's blocks that were lost."
        outage[0] = Chart("outage", caption, partial(figures.draw_outage, runs, promised=True))
    elif chosen.served.any() and (chosen.outcomes.promised != chosen.outcomes.wanted).any():
        caption = "The same share among the slots in which each user was served."
        outage.append(
            Chart("outage-promised", caption, partial(figures.draw_outage, runs, promised=True))
        )
    for run in runs if chosen.scenario.band_shape and not for_rate else ():
        caption = f"Where and when users were in outage under {run.scenario.method}, served or not."
        outage.append(
            Chart(f"band-{run.scenario.method}", caption, partial(figures.draw_band, run))
        )
    if chosen.scenario.band_shape and for_rate and not schedules:
        caption = f"Where and when the SINR was below what {method} promised, or it promised none."
        outage.append(Chart(f"band-{method}", caption, partial(figures.draw_band, chosen)))
    power = [Chart("power", "Transmit power over the run.", partial(figures.draw_power, runs))]
    if beams := figures.first_full_beams(chosen):
        middle = " and the middle subband" if chosen.scenario.band_shape else ""
        caption = (
            f"Beams of {method} in slot {beams[0]}{middle}, as a half-wavelength line array "
            f"would radiate them (at most {figures.MAX_BEAMS} users). In rich scattering they have "
            "no one lobe."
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
            [] if schedules else [_user_table(chosen)],
        ),
        *([scheduling_section(runs)] if schedules else []),
        Section("Power and beams", charts=power),
        Section("Latency and rungs", charts=timing),
    ]
