"""A step of `loading` on a whole band, as a multiple of plain RZF's time."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import safebeam as sb
from benchmarks.common import flags
from benchmarks.common.bands import LARGE, MEDIUM, SMALL, Band, rzf, time_plain_steps
from benchmarks.common.tables import row, table
from benchmarks.common.timing import seconds
from safebeam.numerics.arrays import Complexes, Reals
from safebeam_sim.radio import Link
from safebeam_sim.radio.sinr import below, sinr_db
from safebeam_sim.scenario import make_scenario

_BANDS = (SMALL, MEDIUM, LARGE)
_SPREADS_DEG = {6: 23, 24: 60}  # by the number of clusters: usual scattering, and very rich
_SETTLE = 210  # steps, by which a forecaster refits at its usual pace


class Phases(NamedTuple):
    """Seconds, for each step."""

    observe: Reals
    decide: Reals
    tidy: Reals
    rzf: Reals  # on the same estimates


class Kept(NamedTuple):
    """What became of the promises that were timed, on the true channel."""

    served: float
    worst_outage: float  # of any user, when it was served


def link_for(band: Band, clusters: int, objective: str) -> Link:
    channel = {
        "fading": "clustered",
        "doppler_hz": 30,
        "clusters": clusters,
        "angle_spread_deg": _SPREADS_DEG[clusters],
    }
    keys = {
        "subbands": band.subbands,
        "antennas": band.antennas,
        "users": band.users,
        "channel": channel,
        "csi": {"error_variance": band.error_variance},
        "spec": {"sinr_db": band.sinr_db if objective == "power" else -10},
    }
    return Link(make_scenario(keys))


def with_caps(spec: sb.Spec, band: Band) -> sb.Spec:
    """The total cap is four times what zero-forcing would need on known Rayleigh channels."""
    beam_power = 0.4 * 10 ** (band.sinr_db / 10) / (band.antennas - band.users)
    cap = band.subbands * band.users * beam_power
    return replace(spec, max_power=cap, max_antenna_power=1.5 * cap / band.antennas)


def judge(decision: sb.Decision, truth: Complexes, spec: sb.Spec, objective: str) -> Reals:
    """Each user's share of the band with a promise, and with a broken one."""
    achieved_db = sinr_db(truth, decision.W, spec.noise_power)
    if objective == "power":
        broken = decision.served & below(achieved_db, decision.sinr_db)
        return np.mean([decision.served, broken], axis=1)
    rates = np.log2(1 + 10 ** (achieved_db / 10)).mean(axis=0)
    return np.array([decision.rate > 0, rates < decision.rate], float)


def time_phases(band: Band, clusters: int, objective: str, steps: int) -> tuple[Phases, Kept]:
    """Time a controller that forecasts one step ahead, once it has settled."""
    link = link_for(band, clusters, objective)
    spec = with_caps(link.spec, band)
    controller = sb.Controller(spec, "loading", objective=objective, tidies=False)
    times = []
    decisions: list[sb.Decision] = []
    verdicts = []

    def decide(now_ms: int) -> None:
        decisions.append(controller.decide(apply_time_ms=now_ms + 1))

    for now_ms in range(_SETTLE + steps):
        slot = link.take(1)
        if decisions:
            verdicts.append(judge(decisions.pop(), slot.H[0], spec, objective))
        H = slot.csi[0]
        observe_s = seconds(controller.observe, H, csi_time_ms=now_ms)
        decide_s = seconds(decide, now_ms)
        tidy_s = seconds(controller.tidy)
        times.append((observe_s, decide_s, tidy_s, seconds(rzf, H)))
    promised, broken = np.mean(verdicts[_SETTLE:], axis=0)
    kept = Kept(promised.mean(), np.max(broken / np.maximum(promised, 1e-9)))
    return Phases(*np.transpose(times[_SETTLE:])), kept


def print_plain_steps(steps: int) -> None:
    table("One thread, with a stated error and no times.", "Band", "RZF, ms", "Step, over RZF")
    for band in _BANDS:
        medians = time_plain_steps(band, steps)
        row(band, f"{1e3 * medians.rzf_s:.2f}", f"{medians.step_s / medians.rzf_s:.1f}×")


def print_forecasting_steps(steps: int) -> None:
    table(
        "One thread, forecasting under both caps. Means over RZF's median.",
        "Clusters",
        "Band",
        "Objective",
        "RZF, ms",
        "Step",
        "`observe`",
        "`decide`",
        "`tidy`",
        "`decide`, p99 over median",
        "Served",
        "The worst user's outage when served",
    )
    for clusters, band, objective in product(_SPREADS_DEG, _BANDS, ("power", "rate")):
        phases, kept = time_phases(band, clusters, objective, steps)
        rzf_s = np.median(phases.rzf)
        multiples = np.mean([phases.observe, phases.decide, phases.tidy], axis=1) / rzf_s
        row(
            clusters,
            band,
            objective,
            f"{1e3 * rzf_s:.2f}",
            f"{multiples.sum():.1f}×",
            *(f"{multiple:.1f}×" for multiple in multiples),
            f"{np.quantile(phases.decide, 0.99) / np.median(phases.decide):.1f}×",
            f"{kept.served:.1%}",
            f"{kept.worst_outage:.1%}",
        )


def main() -> None:
    options = flags.parser(__doc__).parse_args()
    steps = 40 if options.quick else 240
    with threadpool_limits(1):
        print_plain_steps(steps // 2)
        print_forecasting_steps(steps)
