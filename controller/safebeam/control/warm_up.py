"""Made-up work on which kernels are loaded and methods are timed, so that no decision waits."""

import math
from functools import cache

import numpy as np

from safebeam.band import Band
from safebeam.control import books
from safebeam.control.best_effort import closest_beams, plain_beams
from safebeam.control.call import Call, Cell, Settings
from safebeam.control.choice import choose, statement_of
from safebeam.control.demands import Demands, SpelledSpec
from safebeam.control.plan import plan_of
from safebeam.control.promises import promise
from safebeam.control.request import RateTerms, Request, pose
from safebeam.design.loading.prices import antenna_loads
from safebeam.design.loading.solutions import feasible
from safebeam.forecast.ageing import Ageing
from safebeam.forecast.observe.reading import Sounding
from safebeam.forecast.predict.window import Window
from safebeam.spec import GaussianError, MeasurementNoise, Spec

_ESTIMATES = 14  # enough for a first forecast
_SETTINGS = Settings(
    for_rate=False,
    ageing=Ageing(),
    learning=True,
    subband_width=0.0,
    max_layers=None,
    mcs_table=None,
)


def samples(demands: Demands, num_subbands: int) -> list[Request]:
    """Feasible requests like those of `demands`: for all its users, and then for fewer."""
    num_users, rank, num_antennas = demands.stated.modes.shape
    # Nearly orthogonal channels, small errors and little noise, so that every method finds beams.
    stray = np.random.default_rng(0).normal(size=(num_users, num_antennas, 2)) @ [1, 1j]
    H = np.eye(num_users, num_antennas) + 0.3 / math.sqrt(max(num_antennas, 9)) * stray
    modes = 0.01 * np.eye(rank, num_antennas, dtype=np.complex128)
    caps = np.full(num_antennas, demands.max_antenna_power.max())
    noise = min(1.0, 1e-3 * min(demands.max_power, caps[0]) / (num_subbands * num_users))
    sinr = 2.0 if num_users <= num_antennas else 0.1 / num_users
    counts = {num_users, max(1, num_users - 1), max(1, num_users // 2)}
    requests = []
    for count in sorted(counts, reverse=True):
        band = Band(
            H=np.tile(H[:count].astype(np.complex128), (num_subbands, 1, 1)),
            sinr=np.full((num_subbands, count), sinr),
            outage=demands.outage[:count],
            noise=np.full(count, noise),
            spread=np.full(count, 0.0 if rank else 0.01),
            modes=np.tile(modes, (count, 1, 1)),
            bounded=demands.stated.bounded,
            unit_variance=demands.stated.unit_variance[:count],
            max_power=demands.max_power,
            max_antenna_power=caps,
        )
        requests.append(_plain_request(band))
    return requests


def _plain_request(band: Band) -> Request:
    count = len(band.noise)
    ones = np.ones(count)
    zeros = np.zeros(count)
    everyone = np.ones(band.sinr.shape, np.bool_)
    terms = RateTerms(
        loop_db=zeros,
        worths=ones,
        looks=ones,
        blind=np.zeros(count, np.bool_),
        vouched=np.ones(count, np.bool_),
        muted=~everyone,
        terminals=np.arange(count),
        max_mcs=None,
        together=False,
    )
    return Request(
        band=band,
        eligible=everyone,
        backoffs=ones,
        weights=ones,
        serials=list(range(count)),
        estimate_noise=zeros,
        rate=terms,
    )


@cache
def warm_control() -> None:
    """Load the kernels that any decision may need, but for the engines'."""
    cell, call = _small_cell(GaussianError(1e-4))
    band = samples(call.demands, 2)[0].band
    layers = choose(call, cell, _SETTINGS)
    forecast = cell.forecaster.as_given(layers.group.slots, band.H, call.demands.stated, 0.0)
    request = pose(call, layers, forecast, _SETTINGS)
    plan = plan_of("", plain_beams(band.problem(), band.H), np.zeros((2, 2)))
    promise(plan, request, layers, forecast)
    solution = feasible("", plan.W[0].copy(), power=1.0, outage=np.zeros(2))
    plan.put(0, np.arange(2), solution, np.zeros(2))
    closest_beams(band.problem())
    antenna_loads(plan.W)


@cache
def warm_forecast() -> None:
    """Load the kernels that observe, fit, forecast and audit."""
    cell, call = _small_cell(MeasurementNoise(1e-4))
    band = samples(call.demands, 2)[0].band
    layers = choose(call, cell, _SETTINGS)
    slots = layers.group.slots
    plan = plan_of("", band.H.copy(), np.zeros((2, 2)))
    rng = np.random.default_rng(0)
    for time_ms in map(float, range(_ESTIMATES)):
        H = band.H + 0.01 * rng.normal(size=band.H.shape)
        sounding = Sounding(
            H=H, stamps=np.full(2, time_ms), timed=True, noises=band.spread**2, raw=True
        )
        fresh = cell.forecaster.observe(slots, sounding, None)
        cell.audit.judge(layers.group.rows, sounding, fresh)
        call = call._replace(window=Window(start_ms=time_ms + 1, end_ms=time_ms + 1))
        statement = statement_of(layers, _SETTINGS)
        forecast = cell.forecaster.forecast(slots, statement, call.window, band.errors, 0.0)
        request = pose(call, layers, forecast, _SETTINGS)
        promises = promise(plan, request, layers, forecast)
        books.keep_for_audit(call, cell, layers, forecast, plan, promises)
        cell.forecaster.refits.catch_up()


@cache
def warm_pool() -> None:
    """Load the kernels that choose layers from a pool."""
    cell, call = _small_cell(None)
    choose(call, cell, _SETTINGS._replace(max_layers=1))


def _small_cell(error: GaussianError | MeasurementNoise | None) -> tuple[Cell, Call]:
    """A cell of two subbands, two antennas and two users, and a call for both users."""
    spec = Spec(sinr_db=0, outage=0.1, noise_power=1, error=error)
    cell = Cell(2, 2, _SETTINGS)
    call = Call(
        known=cell.roster.observe((0, 1)),
        demands=SpelledSpec(spec).demands(2, 2),
        window=Window(start_ms=0.0, end_ms=0.0),
        began=0.0,
        budget_s=math.inf,
        wide=True,
    )
    return cell, call
