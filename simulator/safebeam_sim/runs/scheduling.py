"""Who was scheduled when, and what each terminal got, beside the rival. For the rate objective."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from safebeam_sim.report.page import Chart, Marked, Section, Table, number, tenths
from safebeam_sim.results import Run
from safebeam_sim.runs.shares import promised_outage

_MAX_SLOTS = 300  # in a picture, so that each stays visible
_STATES = {
    "no data": "white",
    "waiting": "#d9dee3",
    "one layer": "#56B4E9",
    "more layers": "#00507d",
    "block lost": "#D55E00",
}


def scheduling_section(runs: Sequence[Run]) -> Section:
    first = min(runs[0].scenario.first_counted, *(max(run.slots - _MAX_SLOTS, 0) for run in runs))
    charts = [
        Chart(
            f"schedule-{run.scenario.method}",
            f"Who was scheduled when under {run.scenario.method}, from slot {first:,}.",
            partial(_draw_schedule, run, first),
        )
        for run in runs
    ]
    text = "A terminal that has data and is not scheduled waits. That breaks no promise."
    return Section("Scheduling", text, charts, [terminal_table(runs)])


def terminal_table(runs: Sequence[Run], intervals: bool = True) -> Table:
    columns: dict[str, list[str | Marked]] = {
        "Terminal": list(map(str, range(runs[0].scenario.terminals)))
    }
    for run in runs:
        method, summary = run.scenario.method, run.summary()
        errors = zip(promised_outage(run), run.outage_target, strict=True)
        columns[f"{method}: scheduled"] = list(map(tenths, summary["served_fraction"]))
        columns[f"{method}: block errors"] = [
            share.against(target, run.scenario.terminals) if intervals else tenths(value)
            for (share, target), value in zip(errors, summary["outage_promised"], strict=True)
        ]
        columns[f"{method}: goodput"] = list(map(number, run.goodputs))
    return Table(
        "Each terminal, over the slots in which it had data. Goodput is in bit/s/Hz.",
        list(columns),
        list(zip(*columns.values(), strict=True)),
    )


def _draw_schedule(run: Run, first: int, axes: Axes) -> None:
    states = np.where(run.judged.broken, 4, run.judged.wanted + run.layers.clip(max=2))
    states = states[first : first + _MAX_SLOTS]
    axes.imshow(
        states.T,
        cmap=ListedColormap(list(_STATES.values())),
        vmin=0,
        vmax=len(_STATES) - 1,
        aspect="auto",
        origin="lower",
        interpolation="none",
        extent=(first, first + len(states), -0.5, states.shape[1] - 0.5),
    )
    for name, colour in _STATES.items():
        axes.fill([], [], facecolor=colour, edgecolor="#7b8794", linewidth=0.5, label=name)
    axes.grid(visible=False)
    axes.set(xlabel="Slot", ylabel="Terminal")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
