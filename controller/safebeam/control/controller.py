"""One cell's controller: CSI in, verified beams out, within a time budget."""

import gc
import math
import operator
import time
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from safebeam.control.deadline.ladder import Answer, Ladder
from safebeam.control.deadline.latency import Deadlines, Slack
from safebeam.control.deadline.rungs import Clock
from safebeam.control.decision import Decision, StageTimes
from safebeam.control.fallback import Beams, Fallback
from safebeam.control.overload import POLICIES, Fairness, scatter
from safebeam.control.terms import Terms, samples, spell_out
from safebeam.control.users import Ids, checked_ids, old_rows
from safebeam.forecast import forecaster
from safebeam.forecast.ageing import Ageing, Window, checked_window, finite_number
from safebeam.forecast.margins import Margins, checked_counts
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, matrix
from safebeam.problem import Problem
from safebeam.spec import BoundedError, Spec


class Controller:
    """Turns each CSI update into beams, and says whose outage promise they keep.

    One controller serves one cell, from one thread at a time.

    Args:
        spec: The promise. If its `error` is None, the error is learned from the CSI.
        method: As for `solve`.
        engine: As for `solve`.
        overload: When not all can be served, `admit` the best subset, or `relax` all targets.
        ageing: How the channel moves, for steps that carry times. By default that is learned.
        learning: Whether `report_outage` adjusts each user's margin.
        clock: Seconds, for budgets and timings.
    """

    def __init__(
        self,
        spec: Spec,
        method: str = "bernstein",
        engine: str = "auto",
        *,
        overload: str = "admit",
        ageing: Ageing | None = None,
        learning: bool = False,
        clock: Clock = time.perf_counter,
    ) -> None:
        if not isinstance(overload, str) or overload not in POLICIES:
            raise ValueError(f"overload must be {' or '.join(POLICIES)}, not {overload!r}")
        if not isinstance(ageing, Ageing | None):
            raise ValueError(f"ageing must be an Ageing or None, not {ageing!r}")
        self._new_ladder = partial(Ladder, method, engine, overload, clock)
        self._spec, self._ladder = spec, self._new_ladder(_is_bounded(spec))
        self._ageing, self._clock = ageing or Ageing(), clock
        self._fallback, self._fairness, self._slack = Fallback(clock), Fairness(), Slack()
        self._margins = Margins() if learning else None
        self._forecaster: forecaster.Forecaster | None = None
        self._prepared: dict[int, int] = {}  # users, by antennas
        self._terms: Terms | None = None
        self._ids: Ids = ()
        self._num_antennas = 0
        self._everyone = np.zeros(0, np.intp)

    @property
    def spec(self) -> Spec:
        return self._spec

    def prepare(self, num_users: int, num_antennas: int) -> None:
        """Compile and time every rung. Other numbers of users then need no preparation.

        Without this, the first step with a budget prepares, and so overruns.
        """
        size = _count("num_users", num_users), _count("num_antennas", num_antennas)
        problems = samples(spell_out(self._spec, *size).blank)
        self._ladder.prepare(problems)
        self._fallback.prepare(problems)
        forecaster.warm_up(problems[0])
        self._prepared[size[1]] = size[0]

    def update_spec(self, spec: Spec) -> None:
        """Use `spec` from the next step on. Users keep their state."""
        if _is_bounded(spec) != _is_bounded(self._spec):
            ladder = self._new_ladder(_is_bounded(spec))
            for num_antennas, num_users in self._prepared.items():
                plain = Spec(0, 0.1, 1, BoundedError(0) if _is_bounded(spec) else None)
                ladder.prepare(samples(spell_out(plain, num_users, num_antennas).blank))
            ladder.move(np.full(len(self._ids), -1))
            self._ladder.close()
            self._ladder = ladder
        self._spec, self._terms = spec, None

    def step(
        self,
        H: ArrayLike,
        budget_ms: float | None = None,
        *,
        user_ids: Sequence[int] | None = None,
        csi_time_ms: float | None = None,
        apply_time_ms: float | None = None,
        apply_until_ms: float | None = None,
    ) -> Decision:
        """Decide the beams for one CSI update. Bad input raises ValueError and changes nothing.

        Without times, `H` and the spec's error describe the channel when the beams are applied.

        Args:
            H: The estimated channel, (users, antennas).
            budget_ms: How long the step may take. Without one, the result is repeatable.
            user_ids: One per row; by default the row numbers. Users not listed have left.
            csi_time_ms: When `H` was measured, on the base station's clock.
            apply_time_ms: When the beams are first used; by default `csi_time_ms`.
            apply_until_ms: When they are last used; by default `apply_time_ms`.
        """
        collecting = gc.isenabled()
        gc.disable()
        try:
            began = self._clock()
            channel = matrix("H", H, "users, antennas")
            window = checked_window(csi_time_ms, apply_time_ms, apply_until_ms)
            budget_s = _checked_budget(budget_ms)
            terms = self._enrol(channel, user_ids, hurried=budget_s < math.inf)
            return self._decide(channel, terms, window, began, budget_s)
        finally:
            if collecting:
                gc.enable()

    def report_outage(
        self, user_ids: Sequence[int], promised_slots: ArrayLike, outage_slots: ArrayLike
    ) -> None:
        """Tell the outer loop what happened since the last report. Users who left are ignored.

        Args:
            user_ids: Whom the counts are for.
            promised_slots: The slots in which each was `served`.
            outage_slots: Those of them in which its SINR was below the promised target.
        """
        ids = checked_ids(user_ids)
        if not ids:
            return
        promised = checked_counts("promised_slots", promised_slots, len(ids))
        outages = checked_counts("outage_slots", outage_slots, len(ids))
        if (outages > promised).any():
            raise ValueError("outage_slots cannot exceed promised_slots")
        if self._margins is not None:
            rows = old_rows(self._ids, ids)
            present = rows >= 0
            self._margins.report(rows[present], promised[present], outages[present])

    def close(self) -> None:
        """Stop the conic engine's worker process, if any. Dropping the controller does so too."""
        self._ladder.close()

    def _enrol(self, H: Complexes, user_ids: Sequence[int] | None, hurried: bool) -> Terms:
        """Finish checking the input, and only then move each user's state to its row."""
        num_users, num_antennas = H.shape
        ids = tuple(range(num_users)) if user_ids is None else checked_ids(user_ids)
        if len(ids) != num_users:
            raise ValueError(f"user_ids has {len(ids)} values, but H has {num_users} users")
        terms = self._terms
        if terms is None or terms.blank.H.shape != H.shape:
            terms = self._terms = spell_out(self._spec, num_users, num_antennas)
        if hurried and num_antennas not in self._prepared:
            self.prepare(num_users, num_antennas)
        if num_antennas != self._num_antennas:
            self._move(())
            self._fallback.held = self._forecaster = None
            self._num_antennas = num_antennas
        if ids != self._ids:
            self._move(ids)
        return terms

    def _move(self, ids: Ids) -> None:
        rows = old_rows(self._ids, ids)
        for part in (self._ladder, self._fallback, self._fairness, self._margins, self._forecaster):
            if part is not None:
                part.move(rows)
        self._ids, self._everyone = ids, np.arange(len(ids))

    def _pose(
        self, H: Complexes, terms: Terms, window: Window | None
    ) -> tuple[Problem, Flags | None]:
        """The problem when the beams apply, and whom there is evidence for (None for all)."""
        problem, known = Problem(H, *terms.blank[1:]), None
        stated = self._spec.error is not None
        if window is not None or not stated:
            if self._forecaster is None:
                self._forecaster = forecaster.Forecaster(self._ageing, *H.shape)
            problem, known = self._forecaster.advance(problem, window, stated)
        return problem if self._margins is None else self._margins.apply(problem), known

    def _decide(
        self, H: Complexes, terms: Terms, window: Window | None, began: float, budget_s: float
    ) -> Decision:
        deadlines = self._slack.deadlines(began, budget_s)
        problem, known = self._pose(H, terms, window)
        predicted = self._clock()
        answer = self._design(problem, known, self._fairness.weights(terms.priority), deadlines)
        solved = self._clock()
        sinr_db, solution = terms.sinr_db, None
        if answer is None:
            beams = self._fallback.hold(problem, known, deadlines.safe)
            beams = beams or self._fallback.best_effort(problem, known, deadlines.extra)
            power = float(np.vdot(beams.W, beams.W).real)
        else:
            beams, solution = _spread(answer, len(H)), answer.solution
            self._fallback.held, power = beams.W.copy(), solution.power
            if answer.trial.lowered_db:
                sinr_db = sinr_db - answer.trial.lowered_db
        everyone = solution is not None and solution.safe and beams.W is solution.W
        if problem.spread is not terms.blank.spread:  # the error was learned or adjusted
            checked = beams.without_luck(problem, 10 ** (sinr_db / 10))
            beams, everyone = checked, everyone and checked is beams
        if not everyone:
            unserved = ~beams.served
            self._fairness.note(unserved)
            if self._margins is not None:
                self._margins.wait(unserved)
        ended = self._clock()
        self._slack.note(ended - began, budget_s)
        stages = StageTimes(
            1e3 * (predicted - began), 1e3 * (solved - predicted), 1e3 * (ended - solved)
        )
        rung, W, served, outage = beams
        elapsed_ms = 1e3 * (ended - began)
        return Decision(W, power, served, outage, rung, elapsed_ms, sinr_db, stages, solution)

    def _design(
        self, problem: Problem, known: Flags | None, weights: Reals, deadlines: Deadlines
    ) -> Answer | None:
        users: Indices = self._everyone
        if known is not None:
            users = known.nonzero()[0]
            if not len(users):
                return None
            problem, weights = problem.subset(users), weights[users]
        if deadlines.safe == math.inf:
            return self._ladder.unhurried(problem, users, weights)
        return self._ladder.hurried(problem, users, weights, deadlines)


def _spread(answer: Answer, num_users: int) -> Beams:
    """The admitted users' beams among zeros, which leaves their verified outage as it is."""
    trial, solution = answer
    assert solution.W is not None
    assert solution.outage is not None
    if len(trial.users) == num_users:
        served = solution.outage <= trial.problem.outage
        return Beams(solution.method, solution.W, served, solution.outage)
    placed = scatter(solution.W, solution.outage, trial.problem.outage, trial.users, num_users)
    return Beams(solution.method, *placed)


def _is_bounded(spec: Spec) -> bool:
    if not isinstance(spec, Spec):
        raise ValueError(f"spec must be a Spec, not {spec!r}")
    return isinstance(spec.error, BoundedError)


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
