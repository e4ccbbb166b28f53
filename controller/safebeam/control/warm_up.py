"""Made-up work on which kernels are loaded and rungs are timed, so that no later decision waits."""

import math
from functools import cache

import numpy as np

from safebeam.band import Band
from safebeam.control import pool
from safebeam.control.best_effort import closest_beams, plain_beams
from safebeam.control.cell import Cell
from safebeam.control.demands import Demands, demands_of
from safebeam.control.outer_loop.margin import report
from safebeam.control.plan import plan_of
from safebeam.control.promises import Promises
from safebeam.control.request import Request
from safebeam.design.loading.prices import antenna_loads
from safebeam.design.loading.solutions import feasible
from safebeam.forecast.ageing import Ageing
from safebeam.spec import GaussianError, MeasurementNoise, Spec

_ESTIMATES = 14  # enough for a first forecast


def samples(blank: Band) -> list[Request]:
    """Feasible requests like `blank`: for all its users, and then for fewer."""
    (num_subbands, num_users), n = blank.sinr.shape, blank.H.shape[2]
    stray = np.random.default_rng(0).normal(size=(num_users, n, 2)) @ [1, 1j]
    H = np.eye(num_users, n) + 0.3 / math.sqrt(max(n, 9)) * stray
    caps = np.full(n, blank.max_antenna_power.max())
    noise = min(1.0, 1e-3 * min(blank.max_power, caps[0]) / blank.sinr.size)
    rank, requests = blank.modes.shape[1], []
    for count in dict.fromkeys(max(1, size) for size in (num_users, num_users - 1, num_users // 2)):
        band = blank._replace(
            H=np.tile(H[:count].astype(np.complex128), (num_subbands, 1, 1)),
            sinr=np.full((num_subbands, count), 2.0 if num_users <= n else 0.1 / num_users),
            outage=blank.outage[:count],
            noise=np.full(count, noise),
            spread=np.full(count, 0.0 if rank else 0.01),
            modes=np.tile(0.01 * np.eye(rank, n, dtype=np.complex128), (count, 1, 1)),
            unit_variance=blank.unit_variance[:count],
            max_antenna_power=caps,
        )
        ones, zeros, everyone = np.ones(count), np.zeros((5, count)), band.sinr > 0
        requests.append(
            Request(band, everyone, ones, ones, ones, zeros, everyone[0], ones, np.arange(count))
        )
    return requests


@cache
def warm_control() -> None:
    """The kernels that any decision may need, but for the engines'."""
    cell, demands = _cell(Spec(0, 0.1, 1, GaussianError(1e-4)))
    slots, users, band = cell.roster.find((0, 1)), cell.state.users, samples(demands.stated)[0].band
    request, outlook = cell.given(slots, demands, band.H)
    plan = plan_of("", plain_beams(band.problem(), band.H), np.zeros((2, 2)))
    promises = Promises(plan, request, band.sinr, band.sinr, outlook.reasons)
    promises.count(plan, users, slots, slots, 1, False)
    plan.put(0, np.arange(2), feasible("", plan.W[0].copy(), 1.0, np.zeros(2)), np.zeros(2))
    closest_beams(band.problem())
    antenna_loads(plan.W)
    report(users, slots, np.ones(2), np.zeros(2), False)


@cache
def warm_forecast() -> None:
    cell, demands = _cell(Spec(0, 0.1, 1, MeasurementNoise(1e-4)))
    slots, state, rng = cell.roster.find((0, 1)), cell.state, np.random.default_rng(0)
    band = samples(demands.stated)[0].band
    for time in map(float, range(_ESTIMATES)):
        cell.observe(
            slots,
            band.H + 0.01 * rng.normal(size=8).reshape(2, 2, 2),
            None,
            np.full(2, time),
            band.spread**2,
        )
        cell.foresee(slots, demands, (time + 1, time + 1))
        cell.audit.keep(
            time + 1, time + 1, state.users[slots], band.H, band.sinr, band.noise, band.noise
        )
        cell.refits.catch_up()


@cache
def warm_pool() -> None:
    cell, demands = _cell(Spec(0, 0.1, 1))
    slots, ones = cell.roster.find((0, 1)), np.ones(2)
    cell.choose(slots, demands, (0.0, 0.0), pool.Offer(1, 1.0, ones, ones, ones, ones, True, True))
    pool.compare(cell.state.users, slots, ones, ones)


def _cell(spec: Spec) -> tuple[Cell, Demands]:
    cell = Cell((2, 2), Ageing(), False)
    cell.roster.observe((0, 1))
    return cell, demands_of(spec, (2, 2, 2), Ageing(), False, 0.0)
