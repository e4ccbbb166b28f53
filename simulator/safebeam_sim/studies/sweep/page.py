"""The report of a sweep. Points that differ only in their seed are pooled."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from safebeam_sim.report.charts import limit_line, logarithmic, look, method_look
from safebeam_sim.report.page import Chart, Marked, Page, Section, Table, number, percent
from safebeam_sim.results import fair_mean
from safebeam_sim.runs.shares import Share, pooled, worst
from safebeam_sim.studies.sweep.grid import as_text
from safebeam_sim.studies.sweep.journal import Result, Sweep

_MAX_LINES = 12
_MAX_ROWS = 60


class Pooled(NamedTuple):
    """One setting over all its seeds. Each outage is the worst user's, with that user's target."""

    setting: dict[str, Any]
    promised: tuple[Share, float]
    delivered: tuple[Share, float]
    num_users: int
    served: float
    mean_power: float
    goodput: float  # of all users; NaN if not known
    fair_goodput: float  # the geometric mean of the users'

    @property
    def power_db(self) -> float:
        return 10 * math.log10(self.mean_power) if self.mean_power else math.nan


def sweep_page(sweep: Sweep) -> Page:
    axes, num_points = sweep.grid.axes, len(sweep.grid.settings())
    if not sweep.results:
        raise ValueError("no point of the sweep has finished; run the sweep again to resume it")
    keys = [key for key in axes if key != "seed" and len(axes[key]) > 1] or list(axes)[:1]
    outcomes = _outcomes(sweep, keys)
    # Judged together, so that a large grid raises no more false alarms than a small one.
    num_intervals = sum(outcome.num_users for outcome in outcomes)
    broken = sum(Share.exceeds(*each.promised, num_intervals) for each in outcomes)
    over = sum(Share.exceeds(*each.delivered, num_intervals) for each in outcomes)
    silent = sum(not outcome.served for outcome in outcomes)
    of_all = f"of {len(outcomes)} settings"
    findings = [f"Counting every slot, served or not, outage is over target at {over} {of_all}."]
    if silent:
        findings.append(f"Nobody was promised anything at {silent} {of_all}.")
    if broken:
        verdict = Marked(f"An outage promise was broken at {broken} {of_all}", "bad")
    elif silent == len(outcomes):
        verdict = Marked("No setting could promise anything", "warn")
    elif any(each.served and Share.exceeds(*each.delivered, num_intervals) for each in outcomes):
        verdict = Marked("Promises were kept, but some settings leave many slots unserved", "warn")
    else:
        verdict = Marked("Every outage promise was kept, to within sampling error", "good")
    if len(sweep.results) < num_points:
        findings.append(f"Unfinished: {len(sweep.results)} of {num_points} points have run.")
    if "controller.budget_ms" in axes or sweep.grid.scenario.get("controller", {}).get("budget_ms"):
        findings.append("A budget is real time, so these results depend on the machine's load.")
    if left_out := sorted({result.settle_slots for result in sweep.results} - {0}):
        slots = " or ".join(f"{each:,}" for each in left_out)
        findings.append(f"The first {slots} slots are left out for every design, to settle.")
    table = _table(keys, outcomes, num_intervals)
    short = len(outcomes) <= _MAX_ROWS
    return Page(
        title=f"Sweep: {sweep.grid.scenario.get('name', 'default')}",
        setting=f"{num_points} points: {'; '.join(map(_describe, axes, axes.values()))}.",
        verdict=verdict,
        findings=findings,
        summary=[table] if short else [],
        sections=_sections(keys, outcomes) + ([] if short else [Section("Table", tables=[table])]),
    )


def _describe(key: str, values: Sequence[Any]) -> str:
    texts = list(map(as_text, values))
    return f"{key} = {', '.join(texts if len(texts) < 9 else [*texts[:3], '…', texts[-1]])}"


def _outcomes(sweep: Sweep, keys: list[str]) -> list[Pooled]:
    settings = sweep.grid.settings()
    groups: dict[str, list[Result]] = {}
    for result in sweep.results:
        groups.setdefault(repr([settings[result.point][key] for key in keys]), []).append(result)
    outcomes = []
    for results in groups.values():
        users = list(zip(*(result.users for result in results), strict=True))
        targets = [seeds[0].outage_target for seeds in users]
        promised = [pooled(user.promised for user in seeds) for seeds in users]
        delivered = [pooled(user.delivered for user in seeds) for seeds in users]
        outcomes.append(
            Pooled(
                setting={key: settings[results[0].point][key] for key in keys},
                promised=worst(promised, targets),
                delivered=worst(delivered, targets),
                num_users=len(users),
                served=pooled(promised).total / max(1, pooled(delivered).total),
                mean_power=fmean(result.mean_power for result in results),
                goodput=fmean(map(_total_goodput, results)),
                fair_goodput=fmean(map(_fair_goodput, results)),
            )
        )
    return outcomes


def _total_goodput(result: Result) -> float:
    known = [user.goodput for user in result.users if user.goodput is not None]
    return sum(known) if known else math.nan


def _fair_goodput(result: Result) -> float:
    return fair_mean(user.goodput for user in result.users) or 0.0


def _table(keys: list[str], outcomes: list[Pooled], num_intervals: int) -> Table:
    return Table(
        "Outage is the worst user's, with 95% intervals that hold for the whole table together. "
        "Delivered outage counts every slot, and promised outage those served.",
        [*keys, "Target", "Delivered outage", "Promised outage", "Served", "Mean power", "Goodput"],
        [
            [
                *map(as_text, outcome.setting.values()),
                percent(outcome.delivered[1]),
                Share.against(*outcome.delivered, num_intervals),
                Share.against(*outcome.promised, num_intervals),
                percent(outcome.served),
                number(outcome.mean_power),
                number(outcome.goodput),
            ]
            for outcome in outcomes
        ],
        num_labels=len(keys),
    )


def _sections(keys: list[str], outcomes: list[Pooled]) -> list[Section]:
    numeric = [key for key in keys if all(type(o.setting[key]) in (int, float) for o in outcomes)]
    across = (numeric or keys)[0]
    lines: dict[str, list[Pooled]] = {}
    for outcome in outcomes:
        others = {key: value for key, value in outcome.setting.items() if key != across}
        lines.setdefault(_label(others), []).append(outcome)
    plot = _Plot(across, bool(numeric), dict(list(lines.items())[:_MAX_LINES]))
    charts = [
        Chart(
            "outage-delivered",
            "The worst user's outage over all slots, with 95% intervals.",
            partial(plot.outage, "Delivered", lambda outcome: outcome.delivered),
        ),
        Chart(
            "outage-promised",
            "The same over the slots in which it was served; no point means no promise.",
            partial(plot.outage, "Promised", lambda outcome: outcome.promised),
        ),
        Chart(
            "served",
            "Share of user-slots with a promise.",
            partial(plot.values, "Served (%)", lambda outcome: 100 * outcome.served),
        ),
        Chart(
            "power",
            "Over all slots. A design that serves fewer users may use less.",
            partial(plot.values, "Mean transmit power (dB)", lambda outcome: outcome.power_db),
        ),
    ]
    if not any(math.isnan(outcome.goodput) for outcome in outcomes):
        draw = partial(plot.values, "Goodput (bit/s/Hz)", lambda outcome: outcome.goodput)
        charts.append(Chart("goodput", "Of all users together.", draw))
        draw = partial(plot.values, "Fair goodput (bit/s/Hz)", lambda outcome: outcome.fair_goodput)
        charts.append(Chart("fair-goodput", "The geometric mean of the users' goodputs.", draw))
    cut = f"The first {_MAX_LINES} of {len(lines)} lines; results.csv holds them all."
    return [Section(f"Against {across}", cut if len(lines) > _MAX_LINES else "", charts)]


def _label(setting: dict[str, Any]) -> str:
    return ", ".join(
        value if isinstance(value, str) else f"{key.rpartition('.')[2]} {as_text(value)}"
        for key, value in setting.items()
    )


class _Plot(NamedTuple):
    across: str
    numeric: bool
    lines: dict[str, list[Pooled]]

    def values(self, name: str, value: Callable[[Pooled], float], axes: Axes) -> None:
        for x, line, style in self._each_line():
            axes.plot(x, list(map(value, line)), **style)
        self._finish(name, axes)

    def outage(self, kind: str, pick: Callable[[Pooled], tuple[Share, float]], axes: Axes) -> None:
        for x, line, style in self._each_line():
            values = 100 * np.array([pick(each)[0].value for each in line])
            bounds = 100 * np.array([pick(each)[0].interval(each.num_users) for each in line]).T
            if not np.isnan(values).all():
                axes.errorbar(x, values, np.abs(bounds - values), capsize=2, **style)
        targets = {pick(outcome)[1] for line in self.lines.values() for outcome in line}
        for index, target in enumerate(sorted(targets)):
            limit_line(axes, "" if index else "target", y=100 * target)
        axes.set_ylim(bottom=0)
        self._finish(f"{kind} outage (%)", axes)

    def _each_line(self) -> list[tuple[list[Any], list[Pooled], dict[str, Any]]]:
        drawn = []
        for index, (label, line) in enumerate(self.lines.items()):
            by_method = set(line[0].setting) - {self.across} == {"controller.method"}
            style = (method_look(label) if by_method else look(index)) | {"label": label}
            if self.numeric:
                line = sorted(line, key=lambda outcome: outcome.setting[self.across])
            else:
                style["linestyle"] = ""
            x = [outcome.setting[self.across] for outcome in line]
            drawn.append((x if self.numeric else list(map(as_text, x)), line, style))
        return drawn

    def _finish(self, name: str, axes: Axes) -> None:
        axes.set(xlabel=self.across, ylabel=name)
        x = [outcome.setting[self.across] for line in self.lines.values() for outcome in line]
        if not self.numeric:
            axes.margins(x=0.15)
        elif max(x) >= 50 * min(x) > 0:
            logarithmic(axes, axes.xaxis)
        elif len(set(x)) <= _MAX_LINES:
            axes.set_xticks(sorted(set(x)))
