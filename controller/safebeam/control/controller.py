"""One cell's controller: CSI in, verified beams out, within a time budget."""

import math
import operator
import time
from collections.abc import Sequence

from numpy.typing import ArrayLike

from safebeam.band import Band
from safebeam.control.deadline.latency import Clock, Slack
from safebeam.control.decision import Decision, StageTimes
from safebeam.control.demands import Demands, samples, spell_out
from safebeam.control.objectives import OBJECTIVES, LeastPower, MostRate, Request, check_objective
from safebeam.control.overload import POLICIES
from safebeam.control.plan import Plan
from safebeam.control.planner import Planner
from safebeam.control.promises import Promises, promises_of
from safebeam.control.rehearsal import warm_up
from safebeam.control.users import Roster, User, checked_ids, share_trust
from safebeam.forecast.ageing import Ageing, Window, checked_window, finite_number
from safebeam.forecast.audit import Audit, Promise
from safebeam.forecast.calibration import scored_subbands
from safebeam.forecast.chores import chores, waiting
from safebeam.forecast.forecaster import Forecast, Forecaster
from safebeam.forecast.loudness import Loudness
from safebeam.forecast.margins import Margin, backed_off, checked_counts
from safebeam.numerics.arrays import Complexes, finite_complexes
from safebeam.numerics.host import no_collection, one_blas_thread
from safebeam.problem import expected_channels
from safebeam.spec import BoundedError, Spec, checked_spec

_TIDYING = 0.1  # of the last step's budget, after which `tidy` begins no further stage


class Controller:
    """Turns each CSI update into beams, and says whose outage promise they keep.

    One controller serves one cell, from one thread at a time.

    Args:
        spec: The promise. If its `error` is None, the error is learned from the CSI.
        method: As for `solve`.
        engine: As for `solve`.
        objective: The least `power` that meets the targets, or the most `rate` within the caps.
        overload: When not all can be served, `admit` the best subset, or `relax` all targets.
        ageing: How the channel moves, for steps that carry times. By default that is learned.
        learning: Whether `report_outage` adjusts each user's margin.
        subband_width: How much of the band each subband's beams serve, as a share of the spacing
            between the estimates: 1 if subbands tile the band, 0 for the sounded subcarrier alone.
        tidies: Whether steps refit the users' models. If not, call `tidy` between them.
        clock: Seconds, for budgets and timings.
    """

    def __init__(
        self,
        spec: Spec,
        method: str = "bernstein",
        engine: str = "auto",
        *,
        objective: str = "power",
        overload: str = "admit",
        ageing: Ageing | None = None,
        learning: bool = False,
        subband_width: float = 0.0,
        tidies: bool = True,
        clock: Clock = time.perf_counter,
    ) -> None:
        _check_choice("objective", objective, OBJECTIVES)
        _check_choice("overload", overload, tuple(POLICIES))
        if not isinstance(ageing, Ageing | None):
            raise ValueError(f"ageing must be an Ageing or None, not {ageing!r}")
        if not 0 <= finite_number("subband_width", subband_width) <= 1:
            raise ValueError(f"subband_width must be from 0 to 1, not {subband_width:g}")
        check_objective(objective, method, engine, checked_spec(spec))
        self._objective, self._method, self._engine = objective, method, engine
        self._overload, self._learning, self._clock = overload, learning, clock
        self._spec, self._planner = spec, self._new_planner(spec)
        self._forecaster = Forecaster(ageing or Ageing(), subband_width, objective == "rate")
        self._roster, self._audit, self._loudness = Roster(), Audit(), Loudness()
        self._slack, self._tidies = Slack(), tidies
        self._prepared: dict[tuple[int, int], int] = {}  # users, by subbands and antennas
        self._demands: Demands | None = None
        self._layout = 0, 0  # subbands and antennas
        self._steps, self._budget_s = 0, math.inf
        self._followed = False  # whether the last step followed the users' channels

    @property
    def spec(self) -> Spec:
        return self._spec

    @property
    def untidy(self) -> bool:
        """Whether `tidy` has work."""
        return self._followed and bool(waiting([user.stream for user in self._roster.users]))

    def tidy(self) -> None:
        """Do one step's share of refitting, as when that step's beams are on their way."""
        with one_blas_thread:
            self._refit(self._clock() + _TIDYING * self._budget_s, hurried=False)

    def prepare(self, num_users: int, num_antennas: int, num_subbands: int = 1) -> None:
        """Compile and time every rung. Other numbers of users then need no preparation.

        Without this, the first step with a budget prepares, and so overruns.
        """
        users, antennas = _count("num_users", num_users), _count("num_antennas", num_antennas)
        size = _count("num_subbands", num_subbands), users, antennas
        with one_blas_thread:
            self._planner.prepare(samples(spell_out(self._spec, size).statement.blank))
            warm_up()
        self._prepared[size[0], antennas] = users

    def update_spec(self, spec: Spec) -> None:
        """Use `spec` from the next step on. Users keep their state."""
        check_objective(self._objective, self._method, self._engine, checked_spec(spec))
        if _is_bounded(spec) != _is_bounded(self._spec):
            planner = self._new_planner(spec)
            plain = Spec(0, 0.1, 1, BoundedError(0) if _is_bounded(spec) else None)
            with one_blas_thread:
                for (num_subbands, num_antennas), num_users in self._prepared.items():
                    demands = spell_out(plain, (num_subbands, num_users, num_antennas))
                    planner.prepare(samples(demands.statement.blank))
            planner.forget(len(self._roster.ids))
            self._planner.close()
            self._planner = planner
        self._spec, self._demands = spec, None

    def step(
        self,
        H: ArrayLike,
        budget_ms: float | None = None,
        *,
        user_ids: Sequence[int] | None = None,
        csi_time_ms: ArrayLike | None = None,
        apply_time_ms: float | None = None,
        apply_until_ms: float | None = None,
    ) -> Decision:
        """Decide the beams for one CSI update. Bad input raises ValueError and changes nothing.

        Without times, `H` and the spec's error describe the channel when the beams are applied.

        Args:
            H: The estimated channel: (users, antennas), or a band, (subbands, users, antennas).
            budget_ms: How long the step may take. Without one, the result is repeatable.
            user_ids: One per row; by default the row numbers. A user that is not listed keeps its
                state for 100 steps.
            csi_time_ms: When `H` was measured, on the base station's clock: one time, or one for
                each user. A user whose time has not moved has no new estimate.
            apply_time_ms: When the beams are first used; by default the latest `csi_time_ms`.
            apply_until_ms: When they are last used; by default `apply_time_ms`.
        """
        with no_collection, one_blas_thread:
            began = self._clock()
            channel = _checked_channel(H)
            band = channel if channel.ndim == 3 else channel[None]
            window = checked_window(csi_time_ms, apply_time_ms, apply_until_ms, band.shape[1])
            budget_s = _checked_budget(budget_ms)
            demands = self._enrol(band, user_ids, hurried=budget_s < math.inf)
            return self._decide(band, channel.ndim == 3, demands, window, began, budget_s)

    def report_outage(
        self, user_ids: Sequence[int], promised_slots: ArrayLike, outage_slots: ArrayLike
    ) -> None:
        """Tell the outer loop what happened since the last report. Users who left are ignored.

        Args:
            user_ids: Whom the counts are for.
            promised_slots: The promises made to each: one for each slot and subband `served`, or
                under the rate objective one for each slot with a `rate`.
            outage_slots: Those of them in which its SINR, or its rate, was below the promise.
        """
        ids = checked_ids(user_ids)
        if not ids:
            return
        promised = checked_counts("promised_slots", promised_slots, len(ids))
        outages = checked_counts("outage_slots", outage_slots, len(ids))
        if (outages > promised).any():
            raise ValueError("outage_slots cannot exceed promised_slots")
        per_slot = 1 if self._objective == "rate" else self._layout[0]
        for user_id, *counts in zip(ids, promised.tolist(), outages.tolist(), strict=True):
            if self._learning and (user := self._roster.find(user_id)):
                user.reports.report(*(count / per_slot for count in counts))

    def close(self) -> None:
        """Stop the conic engine's worker process, if any. Dropping the controller does so too."""
        self._planner.close()

    def _new_planner(self, spec: Spec) -> Planner:
        clock = self._clock
        if self._objective == "rate":
            return Planner(MostRate(clock), False, clock)
        ladder = LeastPower(self._method, self._engine, self._overload, clock, _is_bounded(spec))
        return Planner(ladder, True, clock)

    def _new_user(self) -> User:
        stream, margin = self._forecaster.new_stream(*self._layout), Margin()
        return User(stream, margin, Margin() if self._objective == "rate" else margin)

    def _enrol(self, H: Complexes, user_ids: Sequence[int] | None, hurried: bool) -> Demands:
        """Finish checking the input, and only then move each user's state to its row."""
        num_subbands, num_users, num_antennas = H.shape
        layout = num_subbands, num_antennas
        ids = tuple(range(num_users)) if user_ids is None else checked_ids(user_ids)
        if len(ids) != num_users:
            raise ValueError(f"user_ids has {len(ids)} values, but H has {num_users} users")
        demands = self._demands
        if demands is None or demands.statement.blank.H.shape != H.shape:
            demands = self._demands = spell_out(self._spec, (num_subbands, num_users, num_antennas))
        if hurried and layout not in self._prepared:
            self.prepare(num_users, num_antennas, num_subbands)
        if layout != self._layout:
            self._planner.compile()
            self._roster, self._audit, self._layout = Roster(), Audit(), layout
            self._planner.forget(0)
        self._steps += 1
        if ids != self._roster.ids:
            rows = self._roster.seat(ids, self._steps, self._new_user)
            self._planner.move(rows)
            self._loudness.move(rows)
        return demands

    def _decide(
        self,
        H: Complexes,
        wide: bool,
        demands: Demands,
        window: Window | None,
        began: float,
        budget_s: float,
    ) -> Decision:
        users = self._roster.users
        forecast = self._foresee(H, demands, window)
        forecast = forecast._replace(eligible=self._loudness.audible(*forecast[:2]))
        band = backed_off(forecast.band, [user.margin for user in users])
        predicted = self._clock()
        deadlines = self._slack.deadlines(began, began if window is None else predicted, budget_s)
        if window is not None:
            self._forecaster.haste.note(budget_s, predicted - began if forecast.reasons else None)
        request = Request(
            band, forecast.eligible, users, demands.priority, demands.sinr_db, deadlines
        )
        plan = self._planner.plan(request, demands.statement.variances)
        solved = self._clock()
        promises = promises_of(plan, forecast, demands, self._planner.rungs)
        self._remember(plan, promises, forecast, window)
        verified = self._clock()
        if forecast.reasons and self._tidies:
            self._refit(deadlines.extra, hurried=verified > deadlines.extra)
        ended = self._clock()
        self._budget_s, self._followed = budget_s, bool(forecast.reasons)
        self._slack.note(ended - began, budget_s)
        predict_s = predicted - began + ended - verified
        stages = StageTimes(1e3 * predict_s, 1e3 * (solved - predicted), 1e3 * (verified - solved))
        return promises.decision(plan, wide, stages)

    def _refit(self, deadline: float, hurried: bool) -> None:
        for _ in chores([user.stream for user in self._roster.users], hurried):
            if deadline < math.inf and self._clock() > deadline:
                break

    def _foresee(self, H: Complexes, demands: Demands, window: Window | None) -> Forecast:
        if window is None and demands.complete is not None:
            band = Band(expected_channels(H, self._spec), *demands.complete[1:])
            return Forecast(band, demands.everyone, [], [])
        users, statement = self._roster.users, demands.statement
        streams = [user.stream for user in users]
        margins, noise = [user.margin for user in users], statement.raw_noise
        if window is not None and (quick := self._forecaster.shortcut(H, statement, window)):
            self._audit.judge(H, window.csi_times_ms, margins, noise)
            return Forecast(quick, demands.everyone, [], [1.0] * len(users))
        self._audit.judge(
            H, self._forecaster.observe(H, statement, window, streams), margins, noise
        )
        if window is not None and self._learning:
            share_trust(users, self._objective == "rate")
        return self._forecaster.forecast(H, statement, window, streams)

    def _remember(
        self, plan: Plan, promises: Promises, forecast: Forecast, window: Window | None
    ) -> None:
        users = self._roster.users
        shares = (
            [1.0] * len(users)
            if promises.all_served
            else (promises.served.sum(axis=0) / len(plan.W)).tolist()
        )
        for user, share, rate in zip(users, shares, promises.rate.tolist(), strict=True):
            user.note_step(share, rate, crowded=not promises.all_served)
        if window is not None and any(shares):
            scored, margins = scored_subbands(len(plan.W)), [user.margin for user in users]
            W, served = plan.W[scored].copy(), promises.served[scored].copy()
            sinr = 10 ** (promises.sinr_db[scored] / 10)
            times = max(window.csi_times_ms), window.start_ms, window.end_ms
            self._audit.keep(
                Promise(*times, margins, W, served, sinr, plan.band.noise, forecast.clarity)
            )


def _is_bounded(spec: Spec) -> bool:
    return isinstance(spec.error, BoundedError)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(choices)}, not {value!r}")


def _checked_channel(H: ArrayLike) -> Complexes:
    try:
        channel = finite_complexes("H", H)
    except ValueError as error:
        hint = "; a row of zeros skips a user for one step" if " row " in str(error) else ""
        raise ValueError(f"{error}{hint}") from None
    if channel.ndim not in (2, 3) or channel.size == 0:
        raise ValueError(
            "H must have shape (users, antennas) or (subbands, users, antennas), "
            f"not {channel.shape}"
        )
    return channel


def _count(name: str, value: int) -> int:
    if not (hasattr(value, "__index__") and value >= 1):
        raise ValueError(f"{name} must be a positive integer, not {value!r}")
    return operator.index(value)


def _checked_budget(budget_ms: float | None) -> float:
    """The budget in seconds."""
    if budget_ms is None or (isinstance(budget_ms, float) and budget_ms == math.inf):
        return math.inf
    if finite_number("budget_ms", budget_ms) < 0:
        raise ValueError(f"budget_ms must be zero or positive, not {budget_ms:g}")
    return float(budget_ms) / 1000
