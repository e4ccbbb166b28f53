"""What a step aims at: the least power for the targets, or the most rate within the caps."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from safebeam.band import Band
from safebeam.control.deadline.ladder import Ladder
from safebeam.control.deadline.latency import NEVER, Clock, Deadlines, Latency, shape_of
from safebeam.control.plan import Plan, empty_plan
from safebeam.control.users import User
from safebeam.design.loading.full_power import FullPower, to_the_caps
from safebeam.design.loading.quantiles import Quantiles, band_rate, quantiles
from safebeam.design.loading.workspace import Beams
from safebeam.design.solver import Solver
from safebeam.forecast.folding import Trust
from safebeam.forecast.margins import Margin, stretched
from safebeam.forecast.stream import Stream
from safebeam.methods.loading import LOADING
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.spec import BoundedError, Spec

OBJECTIVES = ("power", "rate")

_LOOSER = 0.45  # exponent on the outage target; at 0.33, Method II's margin is a Gaussian's
_RATE_STEP = (
    0.6  # of a subband's deviation, by which reports move a rate: a band's mean varies less
)
_GAMBLE = 2.2  # the steps by which reports usually raise a rate over the subbands' quantiles
_LEAST_STEP_DB = 0.2  # so that reports can move a rate even where the model has no error
_STARVED = 0.02  # of the best user's usual rate; a user with less counts as having this


class Request(NamedTuple):
    """One step's work."""

    band: Band  # its targets hold every back-off
    eligible: Flags  # (subbands, users)
    users: Sequence[User]
    priority: Reals
    target_db: Reals  # (subbands, users) the spec's own
    deadlines: Deadlines


class Objective(Protocol):
    names: list[str]  # of its rungs, the highest first
    kernels: tuple[str, ...]  # the parts of the kernel cache that they need

    def prepare(self, samples: list[Band]) -> None: ...
    def plan(self, request: Request) -> Plan: ...
    def move(self, rows: Indices) -> None: ...
    def close(self) -> None: ...


def check_objective(objective: str, method: str, engine: str, spec: Spec) -> None:
    if objective == "rate":
        if isinstance(spec.error, BoundedError):
            raise ValueError("objective 'rate' does not fit a BoundedError")
        if Solver(method, engine, bounded=False).method is not LOADING:
            raise ValueError(f"objective 'rate' needs method 'loading', not {method!r}")
        if spec.max_power is None and spec.max_antenna_power is None:
            raise ValueError("objective 'rate' needs max_power or max_antenna_power to spend")


class LeastPower(Ladder):
    def plan(self, request: Request) -> Plan:
        band, eligible, users, priority, _, deadlines = request
        weights = priority * [1 + user.boost for user in users]
        plan = self.design(band, eligible, weights, deadlines)
        if plan.hurried or plan.full or not any(user.margin.steered for user in users):
            return plan
        bolder = self._bolder(band, eligible & (plan.powers == 0), users)
        if bolder is band:
            return plan
        other = self.design(bolder, eligible, weights, Deadlines(*[deadlines.extra] * 2))
        other.band = bolder._replace(outage=band.outage)
        return other if np.count_nonzero(other.kept) > np.count_nonzero(plan.kept) else plan

    def _bolder(self, band: Band, refused: Flags, users: Sequence[User]) -> Band:
        """A refusal is a sure outage, so reports allow another try, with less margin.

        That is for a lone user that a subband refused. The paper's methods also aim at a looser
        outage, as its bisection does; the verifier still holds them to the true one.
        """
        if not refused.any():
            return band
        margins = [user.margin for user in users]
        band = stretched(band, margins, refused & (refused.sum(axis=1, keepdims=True) == 1))
        if self._loads or band.bounded or "nominal" in self.names:
            return band
        return band._replace(outage=band.outage**_LOOSER)


class MostRate:
    """Users are chosen in proportional fairness, and a target is only the least worth serving."""

    def __init__(self, clock: Clock) -> None:
        self.names = [LOADING.name]
        self.kernels: tuple[str, ...] = ("lanes",)
        self._clock, self._latency = clock, Latency()

    def prepare(self, samples: list[Band]) -> None:
        for band in samples:
            users = [User(Stream(1, 1, None), Margin(), Margin()) for _ in band.noise]
            everyone, zeros = np.ones(band.sinr.shape, np.bool_), np.zeros(band.sinr.shape)
            request = Request(band, everyone, users, np.ones(len(users)), zeros, NEVER)
            for run in range(3):
                self._timed(request, retried=run < 2)

    def plan(self, request: Request) -> Plan:
        band, deadline = request.band, request.deadlines.safe
        if not request.eligible.any():
            return empty_plan(band)
        if deadline == math.inf:
            return _promise_most(request)
        shape, seconds = shape_of(band), deadline - self._clock()
        fits = self._latency.allows(shape, seconds)
        if fits or self._latency.refuse(shape, seconds):
            return self._timed(request, retried=not fits)
        return empty_plan(band, hurried=True)

    def move(self, rows: Indices) -> None:
        """All that is kept of a user is in its `User`."""

    def close(self) -> None:
        """It has no worker."""

    def _timed(self, request: Request, retried: bool) -> Plan:
        began = self._clock()
        plan = _promise_most(request)
        self._latency.record(shape_of(request.band), self._clock() - began, retried)
        return plan


def _promise_most(request: Request) -> Plan:
    band, eligible, users, priority, target_db, _ = request
    usual = np.array([user.usual_rate for user in users])
    design = FullPower(band, eligible, priority)
    design.choose_users(priority / np.maximum(usual, _STARVED * usual.max() + 1e-9))
    W = design.beams()
    found = quantiles(band, W)
    if (short := design.admitted & (found.sinr < band.sinr)).any():
        # The weakest of those who fall short go, which may be enough for the rest.
        weakest = np.where(short, found.sinr / band.sinr, np.inf).argmin(axis=1)
        design.admitted[np.arange(len(W)), weakest] &= ~short.any(axis=1)
        W = design.beams()
        found = quantiles(band, W)
    served = found.sinr >= band.sinr
    W = to_the_caps(band, W * served[:, None, :])
    found = Quantiles(found.sinr * served, np.where(served, found.outage, 1.0), found.deviation)
    powers = np.vecdot(W.mT, W.mT).real
    plan = Plan(band, Beams(W, found.outage.copy(), powers, powers), LOADING.name)
    plan.raised_db = 10 * np.log10(np.where(served, found.sinr / band.sinr, 1.0))
    promised = served * 10 ** ((target_db + plan.raised_db) / 10)
    steps_db = 10 / math.log(10) * _RATE_STEP * (found.deviation * served).sum(axis=0)
    steps_db = np.maximum(steps_db / np.maximum(served.sum(axis=0), 1), _LEAST_STEP_DB)
    plan.rate = _rates(band, W, found, promised, users, steps_db.tolist())
    plan.raised_db -= served * list(map(_doubt_db, users, steps_db.tolist()))
    plan.outage[plan.raised_db < 0] = 1.0
    return plan


def _doubt_db(user: User, step_db: float) -> float:
    """Where only reports vouch for the forecast, the subbands' SINRs follow the rate's margin."""
    track = user.stream.started
    if track is None or not (track.trust is Trust.ALWAYS and track.doubtful):
        return 0.0
    return max(user.reports.deviations + _GAMBLE, 0.0) * step_db


def _rates(
    band: Band,
    W: Complexes,
    found: Quantiles,
    promised: Reals,
    users: Sequence[User],
    steps_db: list[float],
) -> Reals:
    """The bound for any dependence between subbands, unless reports steer the user's rate."""
    factors = [user.reports.factor(db) for user, db in zip(users, steps_db, strict=True)]
    rates: Reals = np.log2(1 + promised / factors).mean(axis=0)
    steered = [user.reports.steered for user in users]
    if all(steered):
        return rates
    # Back-offs take as much off the bound as they take off the quantiles.
    lost = np.log2(1 + found.sinr).mean(axis=0) - np.log2(1 + promised).mean(axis=0)
    proven = np.maximum(band_rate(band, W, found) - np.maximum(lost, 0), 0)
    return np.where(steered, rates, np.minimum(proven, rates))
