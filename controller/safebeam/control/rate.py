"""The most rate: beams that spend the caps, and the highest SINRs and rates that they can promise.

A band's rate R is the mean of its subbands' rates R_s. Where reports or the audit check it, the
promise is the mean at the subbands' quantiles, moved by the outer loop. Elsewhere it is a bound for
any dependence between the subbands: for any r_s, Markov's inequality gives
``P(R < mean r_s - δ) ≤ mean E(r_s - R_s)⁺ / δ``, and each expectation is the integral of the
outage up to r_s, which a staircase of verified bounds covers.
"""

import math

import numpy as np
from scipy.special import ndtri

from safebeam.band import Band
from safebeam.control.latency import Clock, Deadlines, Timed
from safebeam.control.plan import Plan, empty_plan, plan_of
from safebeam.control.request import Request
from safebeam.design.loading.engine import full_power, outage_bounds, quantiles
from safebeam.design.loading.most_rate import Sharing
from safebeam.design.loading.prices import EQUAL, INSIDE, antenna_loads, fullness, repriced
from safebeam.design.loading.quantiles import Caution, Quantiles
from safebeam.design.solver import Solver
from safebeam.methods.loading import LOADING
from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.spec import BoundedError, Spec

_COLD_ROUNDS, _WARM_ROUNDS = 6, 2  # of prices, without and with those of the last decision
_SPENT = 0.95  # of the power, from which prices are left as they are
_STAIRS = (0.45, 0.15, 0.03, 0.001)  # of the target; more would promise a little more


def check_rate(method: str, engine: str, spec: Spec) -> None:
    if isinstance(spec.error, BoundedError):
        raise ValueError("objective 'rate' does not fit a BoundedError")
    if Solver(method, engine, bounded=False).method is not LOADING:
        raise ValueError(f"objective 'rate' needs method 'loading', not {method!r}")
    if spec.max_power is None and spec.max_antenna_power is None:
        raise ValueError("objective 'rate' needs max_power or max_antenna_power to spend")


class MostRate:
    """A target is only the least SINR that is worth serving."""

    kernels: tuple[str, ...] = ("rate",)

    def __init__(self, clock: Clock) -> None:
        self._timed, self._prices = Timed(clock), EQUAL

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
        band, (margin, caution, least) = request.band, request.margins
        W = self._beams(request)
        found = quantiles(band, request.eligible, W, Caution(request.backoffs, caution, least))
        sinr = found.sinr * np.exp((caution - margin) * np.maximum(found.deviation, least))
        # Taking a beam away, or scaling all up, never lowers an SINR.
        beamed, served = np.maximum(sinr, found.sinr) >= band.sinr, found.sinr >= band.sinr
        if np.logical_or.reduce((found.sinr > 0) > beamed, axis=None):
            W = _to_the_caps(band, W * beamed[:, None, :])
        plan = plan_of(LOADING.name, W, np.where(served, found.outage, 1.0))
        plan.sinr, plan.audited = np.maximum(found.sinr, band.sinr), sinr * beamed
        plan.rate = np.add.reduce(np.log2(1 + plan.audited)) / len(W)
        if len(W) > 1 and not np.logical_and.reduce(request.vouched):
            bound = band_rate(band, W, found._replace(sinr=found.sinr * beamed), request.backoffs)
            plan.rate = np.where(request.vouched, plan.rate, np.minimum(bound, plan.rate))
        return plan

    def _beams(self, request: Request) -> Complexes:
        """Antennas that reach their caps first are made dearer."""
        band, caps = request.band, request.band.max_antenna_power
        used = np.add.reduce(np.logical_or.reduce(request.eligible, axis=1))
        power = float(min(band.max_power, np.add.reduce(caps)) / used)
        warm = len(self._prices) == len(caps)
        self._prices = self._prices if warm else EQUAL
        for _ in range(_WARM_ROUNDS if warm else _COLD_ROUNDS):
            W = full_power(
                band,
                Sharing(request.eligible, power, request.priority, request.weights, self._prices),
            )
            shares = antenna_loads(W) / caps
            spent = _SPENT * np.maximum.reduce(shares) <= 1
            if warm or not spent:
                self._prices = repriced(self._prices, shares)
            if spent:
                break
        return _to_the_caps(band, W)


def _to_the_caps(band: Band, W: Complexes) -> Complexes:
    """`W`, scaled in place until some cap is just reached."""
    if fullest := fullness(band, antenna_loads(W)):
        W.view(np.float64)[...] *= math.sqrt(INSIDE / fullest)
    return W


def band_rate(band: Band, W: Complexes, found: Quantiles, backoffs: Reals) -> Reals:
    """A mean of ``log2(1 + SINR)`` that each user misses with at most its outage target.

    Each step of the staircase is verified at its SINR times the user's back-off.
    """
    top = upper = np.log2(1 + found.sinr)
    height, area = band.outage + 0 * top, np.zeros_like(top)
    normal = ndtri(np.minimum(band.outage, 0.999))
    for share in _STAIRS:
        fall = np.exp(found.deviation * (ndtri(share * band.outage) - normal))
        sinr = np.maximum(found.sinr * fall, 1e-10)
        lower = np.minimum(np.log2(1 + sinr), upper)
        area += height * (upper - lower)
        bounds = outage_bounds(band._replace(sinr=sinr * backoffs), W)
        upper, height = lower, np.minimum(bounds, height)
    area += height * upper
    rate: Reals = np.maximum(top - area / band.outage, 0).mean(axis=0)
    return rate
