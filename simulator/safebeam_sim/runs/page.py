"""The report of a run: the chosen design, beside any other that ran on the same channels."""

import math
from collections.abc import Sequence
from functools import partial

from safebeam_sim.report.page import Chart, Marked, Page, Section, Table, number, percent, tenths
from safebeam_sim.results import Run
from safebeam_sim.runs import figures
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
    band = f"{scenario.subbands} subbands, " if scenario.band_shape else ""
    channels = (
        "measured channels"
        if scenario.trace.file
        else f"{_FADINGS.get(fading, fading.upper())} fading"
    )
    setting = (
        f"{scenario.antennas} antennas, {scenario.users} users, {band}{scenario.slots:,} slots of "
        f"{scenario.period_ms:g} ms in {scenario.clock}, {channels}, "
        f"CSI model {scenario.csi_model}, seed {scenario.seed}."
    )
    return " ".join(filter(None, (setting, settling_text(scenario), scenario.description)))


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
    method, users = run.scenario.method, run.scenario.users
    if broken := _num_over(run, promised_outage(run)):
        return Marked(f"{method} broke its outage promise to {broken} of {users} users", "bad")
    over = _num_over(run, delivered := delivered_outage(run))
    if not run.outcomes.promised.any():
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
            f"{run.scenario.method}: the worst user {_failure(run)} in "
            f"{percent(share.value)} of slots, where {percent(target)} is allowed"
        )
        if run.scenario.for_rate:
            finding += f"; all together carried {number(total_goodput(run))} bit/s/Hz"
        elif (
            run is not chosen and run.slots == chosen.slots and run.mean_power and chosen.mean_power
        ):
            saved_db = 10 * math.log10(chosen.mean_power / run.mean_power)
            finding += f", with {abs(saved_db):.2f} dB {'less' if saved_db > 0 else 'more'} power"
        findings.append(f"{finding}.")
    if refusals := refusal_texts(chosen):
        findings.append(f"Why users had no promise: {', '.join(refusals)}.")
    if rivals := [run.scenario.method for run in runs if run.scenario.method in RIVALS]:
        findings.append(
            f"{rivals[-1]} schedules everyone, which counts as serving, and is never late."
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
        rows.append(
            [
                run.scenario.method,
                *(share.against(target, run.scenario.users) for share, target in highest),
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
    return Table(
        "Outage is the worst user's. Delivered outage counts every slot; promised outage counts "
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
    for_rate = chosen.scenario.for_rate
    outage = [
        Chart(
            "outage",
            f"Share of all its slots in which each user {_failure(chosen)}.",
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
            "Each user's goodput: the rate of its blocks that got through, over all its slots."
        )
        outage[1] = Chart("goodput", caption, partial(figures.draw_goodput, runs))
    if chosen.served.any() and (chosen.outcomes.promised != chosen.outcomes.wanted).any():
        caption = "The same share among the slots in which each user was served."
        outage.append(
            Chart("outage-promised", caption, partial(figures.draw_outage, runs, promised=True))
        )
    for run in runs if chosen.scenario.band_shape and not for_rate else ():
        caption = f"Where and when users were in outage under {run.scenario.method}, served or not."
        outage.append(
            Chart(f"band-{run.scenario.method}", caption, partial(figures.draw_band, run))
        )
    if chosen.scenario.band_shape and for_rate:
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
            [_user_table(chosen)],
        ),
        Section("Power and beams", charts=power),
        Section("Latency and rungs", charts=timing),
    ]
