"""The most rate: beams that spend the caps, and the highest SINRs and rates that they can promise.

A band's rate R is the mean of its subbands' rates R_s. Where reports or the audit check it, the
promise is the mean at the subbands' quantiles, moved by the outer loop. Elsewhere it is a bound for
any dependence between the subbands: for any r_s, Markov's inequality gives
``P(R < mean r_s - δ) ≤ mean E(r_s - R_s)⁺ / δ``, and each expectation is the integral of the
outage up to r_s, which a staircase of verified bounds covers.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from safebeam.band import Band
from safebeam.control import mcs
from safebeam.control.latency import Clock, Deadlines, Timed
from safebeam.control.outer_loop.margin import worthwhile_aim
from safebeam.control.plan import Plan, empty_plan, plan_of
from safebeam.control.request import Request
from safebeam.design.loading.engine import full_power, outage_bounds, quantiles
from safebeam.design.loading.most_rate import Sharing
from safebeam.design.loading.prices import EQUAL, INSIDE, antenna_loads, fullness, repriced
from safebeam.design.loading.quantiles import Caution, Quantiles
from safebeam.design.solver import Solver
from safebeam.methods.loading import LOADING
from safebeam.numerics import normal
from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.spec import BoundedError, Spec

_COLD_ROUNDS, _WARM_ROUNDS = 6, 2  # of prices, without and with those of the last decision
_SPENT = 0.95  # of the power, from which prices are left as they are
_STAIRS = (0.45, 0.15, 0.03, 0.001)  # of the target; more would promise a little more


class _Rates(NamedTuple):
    sinr: Reals  # (subbands, users) that they rest on; 0 where a beam is not worth sending
    rate: Reals  # (users,)
    lessons: Reals  # (2, users) each one's `aim` and `worth`, as in `USER`


def check_rate(method: str, engine: str, spec: Spec) -> None:
    if isinstance(spec.error, BoundedError):
        raise ValueError("objective 'rate' does not fit a BoundedError")
    if Solver(method, engine, bounded=False).method is not LOADING:
        raise ValueError(f"objective 'rate' needs method 'loading', not {method!r}")
    if spec.max_power is None and spec.max_antenna_power is None:
        raise ValueError("objective 'rate' needs max_power or max_antenna_power to spend")


def subband_power(band: Band, subbands: int) -> float:
    """An equal part of the caps, for each of so many `subbands`."""
    return float(min(band.max_power, np.add.reduce(band.max_antenna_power)) / subbands)


class MostRate:
    """A target is only the least SINR that is worth serving."""

    kernels: tuple[str, ...] = ("rate",)

    def __init__(self, clock: Clock, mcs_table: str | None) -> None:
        self._timed, self._prices = Timed(clock), EQUAL
        self._table = None if mcs_table is None else mcs.TABLES[mcs_table]

    def prepare(self, samples: list[Request]) -> None:
        for request in samples:
            self._timed.rehearse(request.band, self._promise, request)
        self._prices = EQUAL

    def plan(self, request: Request, serials: Indices, deadlines: Deadlines) -> Plan:
        if not np.logical_or.reduce(request.eligible, axis=None):
            return empty_plan(request.band)
        plan = self._timed.attempt(request.band, deadlines.safe, self._promise, request)
        return plan or empty_plan(request.band, hurried=True)

    def close(self) -> None:
        """It has no worker."""

    def _promise(self, request: Request) -> Plan:
        band, margins, table = request.band, request.margins, self._table
        W = self._beams(request)
        found = quantiles(band, request.eligible, W, Caution(request.backoffs, *margins[3:]))
        out = _Rates(np.empty(band.sinr.shape), np.empty(W.shape[2]), np.empty((2, W.shape[2])))
        gap = 1.0 if table is None else mcs.GAP
        idle = _rates(
            band.sinr, band.outage, request.backoffs, found, margins, request.together, gap, out
        )
        if len(W) > 1 and not np.logical_and.reduce(request.vouched):
            kept = found._replace(sinr=found.sinr * (out.sinr > 0))
            bound = band_rate(band, W, kept, request.backoffs, gap)
            np.minimum(bound, out.rate, out=out.rate, where=~request.vouched)
        indices = None
        if table is not None:
            indices = np.empty(len(out.rate), np.int8)
            idle |= mcs.choose(
                table, request.terminals, out.sinr, out.rate, out.lessons[0], indices
            )
        if idle:  # taking a beam away, or scaling all up, never lowers an SINR
            W = _to_the_caps(band, W * (out.sinr > 0)[:, None, :])
        served = (found.sinr >= band.sinr) & (out.sinr > 0)
        plan = plan_of(LOADING.name, W, np.where(served, found.outage, 1.0))
        plan.sinr, plan.mcs = np.maximum(found.sinr, band.sinr), indices
        plan.audited, plan.rate, plan.lessons = out
        return plan

    def _beams(self, request: Request) -> Complexes:
        """Antennas that reach their caps first are made dearer."""
        band, caps = request.band, request.band.max_antenna_power
        power = subband_power(band, np.add.reduce(np.logical_or.reduce(request.eligible, axis=1)))
        warm = len(self._prices) == len(caps)
        self._prices = self._prices if warm else EQUAL
        for _ in range(_WARM_ROUNDS if warm else _COLD_ROUNDS):
            each = (
                request.eligible,
                power,
                request.weights,
                request.worths,
                self._prices,
                request.together,
            )
            W = full_power(band, Sharing(*each))
            shares = antenna_loads(W) / caps
            spent = _SPENT * np.maximum.reduce(shares) <= 1
            if warm or not spent:
                self._prices = repriced(self._prices, shares)
            if spent:
                break
        return _to_the_caps(band, W)


@lean_kernel
def _rates(
    least_sinr: Reals,
    targets: Reals,
    backoffs: Reals,
    found: Quantiles,
    margins: Reals,
    together: bool,
    gap: float,
    out: _Rates,
) -> bool:
    """Move the quantiles by the outer loop's margins. Say whether any beam is not worth sending.

    If the subbands go `together`, one that is worth it keeps the user's beams in all.
    """
    idle, count = False, len(least_sinr)
    for k, target in enumerate(targets):
        (averaged, margin, least, caution, steadiest), wanted = margins[:, k], False
        nats, product, swing, fall, beams = 0.0, 1.0, 0.0, 0.0, 0
        depth = max(normal.deviations(target), 0.5)
        for s in range(count):
            deviation = found.deviation[s, k]
            shift = caution * max(deviation, steadiest) - margin * max(deviation, least)
            shift += averaged * deviation
            if found.sinr[s, k] > 0:
                fall, beams = fall + depth * deviation - shift, beams + 1
            out.sinr[s, k] = found.sinr[s, k] * (math.exp(shift) if shift else 1.0)
            wanted |= max(out.sinr[s, k], found.sinr[s, k]) >= least_sinr[s, k]
        for s in range(count):
            worth = (
                wanted if together else max(out.sinr[s, k], found.sinr[s, k]) >= least_sinr[s, k]
            )
            idle |= found.sinr[s, k] > 0 and not worth
            out.sinr[s, k] *= worth
            sinr = out.sinr[s, k] / gap
            product *= 1 + sinr
            swing += max(found.deviation[s, k], least) * sinr / (1 + sinr)
            if product > 1e100 or s == count - 1:
                nats, product = nats + math.log(product), 1.0
        out.rate[k] = nats / (count * math.log(2))
        out.lessons[0, k] = worthwhile_aim(swing / nats, target)
        out.lessons[1, k] = math.exp(-fall / beams) / (gap * backoffs[k])
    return idle


def _to_the_caps(band: Band, W: Complexes) -> Complexes:
    """`W`, scaled in place until some cap is just reached."""
    if fullest := fullness(band, antenna_loads(W)):
        W.view(np.float64)[...] *= math.sqrt(INSIDE / fullest)
    return W


def band_rate(
    band: Band, W: Complexes, found: Quantiles, backoffs: Reals, gap: float = 1.0
) -> Reals:
    """A mean of ``log2(1 + SINR / gap)`` that each user misses with at most its outage target.

    Each step of the staircase is verified at its SINR times the user's back-off.
    """
    top = upper = np.log2(1 + found.sinr / gap)
    height, area = band.outage + 0 * top, np.zeros_like(top)
    normal = ndtri(np.minimum(band.outage, 0.999))
    for share in _STAIRS:
        fall = np.exp(found.deviation * (ndtri(share * band.outage) - normal))
        sinr = np.maximum(found.sinr * fall, 1e-10)
        lower = np.minimum(np.log2(1 + sinr / gap), upper)
        area += height * (upper - lower)
        bounds = outage_bounds(band._replace(sinr=sinr * backoffs), W)
        upper, height = lower, np.minimum(bounds, height)
    area += height * upper
    rate: Reals = np.maximum(top - area / band.outage, 0).mean(axis=0)
    return rate
