"""The paper's figures, from a stored study."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from safebeam.numerics.arrays import Flags, Reals
from safebeam_sim.report.charts import limit_line, logarithmic, method_look
from safebeam_sim.studies.paper.experiments import Experiment, Variant
from safebeam_sim.studies.paper.study import Study
from safebeam_sim.studies.paper.trials import Trials

_HISTOGRAM_EDGES = np.linspace(-0.005, 1.005, 102)


def at_pick(study: Study, experiment: Experiment, design: Variant) -> Trials:
    return study.trials(experiment, design)[:, experiment.targets_db.index(experiment.pick_db)]


def common_draws(study: Study, experiment: Experiment) -> Flags:
    """The draws that every design serves at the pick-up target."""
    powers = [at_pick(study, experiment, design)["power"] for design in experiment.designs]
    return np.asarray(np.isfinite(powers).all(axis=0))


def median_power_db(study: Study, experiment: Experiment, design: Variant) -> Reals:
    """By target, over `common_draws`, of which one without beams counts as infinite power.

    A mean would be that of the one draw nearest to infeasibility, and leaving out the lost draws
    would flatter the design that loses the hard ones.
    """
    power = study.trials(experiment, design)["power"][common_draws(study, experiment)]
    if not len(power):
        return np.full(len(experiment.targets_db), np.nan)
    median = np.median(power.astype(np.float64), axis=0)
    return np.where(np.isfinite(median), 10 * np.log10(median), np.nan)


def draw_feasibility(study: Study, experiment: Experiment, axes: Axes) -> None:
    for design in experiment.designs:
        served = np.isfinite(study.trials(experiment, design)["power"])
        axes.plot(experiment.targets_db, 100 * served.mean(axis=0), **_look(design))
    axes.set(xlabel="SINR target (dB)", ylabel="Feasible draws (%)", xticks=experiment.targets_db)


def draw_power(study: Study, experiment: Experiment, axes: Axes) -> None:
    for design in experiment.designs:
        axes.plot(
            experiment.targets_db, median_power_db(study, experiment, design), **_look(design)
        )
    axes.set(xlabel="SINR target (dB)", ylabel="Median transmit power (dB)")
    axes.set_xticks(experiment.targets_db)


def draw_satisfaction(study: Study, experiment: Experiment, axes: Axes) -> None:
    """One histogram a design, stacked down the figure, each scaled to its own tallest bar."""
    for row, design in enumerate(experiment.designs):
        outage = at_pick(study, experiment, design)["outage"].astype(np.float64)
        counts, _ = np.histogram(1 - outage[~np.isnan(outage)], _HISTOGRAM_EDGES)
        heights = 0.85 * counts / max(1, counts.max())
        colour = method_look(design.method)["color"]
        axes.stairs(heights - row, _HISTOGRAM_EDGES, baseline=-row, fill=True, color=colour)
    limit_line(axes, f"required: {1 - experiment.outage:g}", x=1 - experiment.outage)
    axes.set_yticks(-np.arange(len(experiment.designs)), [d.label for d in experiment.designs])
    for label in axes.get_yticklabels():
        label.set_verticalalignment("bottom")
    axes.set(xlabel="Probability that the worst user meets its SINR target", xlim=(0, 1.01))


def draw_runtimes(study: Study, axes: Axes) -> None:
    runtimes = study.settings.runtimes
    for method, engine in dict.fromkeys((each.method, each.engine) for each in runtimes):
        line = [each for each in runtimes if (each.method, each.engine) == (method, engine)]
        look = method_look(method, label=f"{Variant(method).label}, {engine}")
        if engine == "conic":
            look |= {"linestyle": "--", "markerfacecolor": "white"}
        axes.plot([each.size for each in line], [each.median_ms for each in line], **look)
    logarithmic(axes, axes.yaxis)
    axes.set(xlabel="Antennas = users", ylabel="Median time of a solve (ms)")
    axes.set_xticks(sorted({each.size for each in runtimes}))


def _look(design: Variant) -> dict[str, Any]:
    look = method_look(design.method, label=design.label)
    return look | {"linestyle": "--", "markerfacecolor": "white"} if design.bisection else look
