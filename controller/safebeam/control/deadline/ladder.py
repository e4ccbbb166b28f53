"""The order in which methods are tried, on which users, within the time that there is."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.control.deadline.latency import Deadlines
from safebeam.control.deadline.rungs import Clock, ConicRung, NewtonRung, is_settled
from safebeam.control.deadline.worker import Worker
from safebeam.control.overload import POLICIES, Overload, Trial, warm_up
from safebeam.design.solver import Solver, Start
from safebeam.numerics.arrays import Indices, Reals, carry
from safebeam.problem import Problem
from safebeam.solution import Solution, Status

Rung = NewtonRung | ConicRung

# Loads, as in `shortlist`. A rung's reach, below which it nearly always succeeds, is learned.
_FIRST_REACH, _HOPEFUL, _HOPELESS = 0.5, 2.2, 6.0
_LIKELY = 1.15  # times the reach
_ALIKE = 0.02  # relative power of a change in the channel
_KEPT_STARTS = 16


class Answer(NamedTuple):
    trial: Trial
    solution: Solution


class Ladder:
    """The chosen method, then Method III, then `soc`. Bounded errors skip Method III.

    `soc` always runs on the Newton engine, so that a safe answer never waits for a conic solver.
    """

    def __init__(
        self, method: str, engine: str, overload: str, clock: Clock, bounded: bool
    ) -> None:
        self._policy, self._clock = POLICIES[overload], clock
        self._worker = Worker()
        chosen = Solver(method, engine, bounded)
        name = chosen.method.name
        self._robust = name != "nominal"
        self._rungs = [self._rung(chosen)]
        floor = "soc" if self._robust else name  # the baseline stays non-robust
        if not bounded and name not in ("decomposition", floor):
            self._rungs.append(self._rung(Solver("decomposition", engine, bounded)))
        if name != floor or chosen.engine == "conic":
            self._rungs.append(self._rung(Solver(floor, "newton", bounded)))
        self._second_opinion = None
        if chosen.engine == "auto" and chosen.method.safe:
            self._second_opinion = ConicRung(Solver(name, "conic", bounded), self._worker)
        self._reach = dict.fromkeys(self._rungs, _FIRST_REACH)
        self._refused: Trial | None = None  # the last whole problem, if it was not solved
        self._everyone = np.zeros(0, np.intp)
        self._starts: dict[bytes, Start] = {}

    def _rung(self, solver: Solver) -> Rung:
        if solver.engine == "conic":
            return ConicRung(solver, self._worker)
        return NewtonRung(solver, self._clock)

    def prepare(self, samples: list[Problem]) -> None:
        for rung in self._rungs:
            rung.prepare(samples)
        warm_up(samples[0])

    def close(self) -> None:
        self._worker.close()

    def move(self, rows: Indices) -> None:
        start = self._starts.get(self._everyone.tobytes())
        self._everyone, self._starts = np.arange(len(rows)), {}
        if start is not None and (rows >= 0).any():
            beams = np.ascontiguousarray(carry(start.W.T, rows).T)
            self._starts[self._everyone.tobytes()] = Start(carry(start.H, rows), beams)

    def unhurried(self, problem: Problem, users: Indices, weights: Reals) -> Answer | None:
        """The best answer for `problem`, which holds `users` only. It never reads the clock."""
        overload, refused = None, self._refused
        if refused is not None:
            overload = self._policy(problem, users, weights, self._robust, 0.0)
        if overload is None or refused is None or _has_a_chance(overload.whole, refused):
            whole = Trial(problem, users, 0.0, 0.0)
            for rung in self._rungs:
                solution = self._run(rung, whole, math.inf)
                assert solution is not None
                if solution.W is not None:
                    self._refused = None
                    return Answer(whole, solution)
                if solution.status is Status.INFEASIBLE or isinstance(rung, NewtonRung):
                    break
            overload = overload or self._policy(problem, users, weights, self._robust, 0.0)
            self._refused = overload.whole
        return self._search(self._rungs[0], overload, _HOPEFUL, overload.whole, None, math.inf)[0]

    def hurried(
        self, problem: Problem, users: Indices, weights: Reals, deadlines: Deadlines
    ) -> Answer | None:
        """The best answer in time: first a safe one from the last rung, then better ones."""
        floor, uppers = self._rungs[-1], self._rungs[:-1] or self._rungs
        overload = self._policy(problem, users, weights, self._robust, self._reach[floor])
        if overload.whole.load < self._reach[floor] and isinstance(uppers[0], NewtonRung):
            # Newton's first iterate is as safe an answer, and saves verifying twice.
            solution = self._run(uppers[0], overload.whole, deadlines.extra)
            if solution is not None and solution.W is not None:
                return Answer(overload.whole, solution)
        began = self._clock()
        best = self._first_safe(floor, overload, deadlines)
        now = self._clock()
        if deadlines.extra - now < (now - began) / 2:  # nothing is that much faster than the floor
            return best
        for rung in uppers:
            better, ran = self._climb(rung, overload, best, deadlines.extra)
            if better is not None and (best is None or _beats(better, best)):
                best = better
            if ran and best is not None:
                break
        return best

    def _first_safe(self, floor: Rung, overload: Overload, deadlines: Deadlines) -> Answer | None:
        """The first trial runs if it usually fits: a promise is worth a small risk of lateness."""
        reach, failed = self._reach[floor], None
        trial = overload.propose(reach, None, None) or overload.propose(_HOPEFUL, None, None)
        while trial and (solution := self._run(floor, trial, deadlines.safe, keen=not failed)):
            if solution.W is not None:
                return Answer(trial, solution)
            failed, trial = trial, overload.propose(reach, trial, None)
        return None

    def _climb(
        self, rung: Rung, overload: Overload, held: Answer | None, deadline: float
    ) -> tuple[Answer | None, bool]:
        """One rung's best answer, likeliest trials first, and whether it had time to run at all."""
        best, failed = None, None
        # A conic rung is least likely to be ready for a subset.
        likely = _HOPEFUL if isinstance(rung, ConicRung) else _LIKELY * self._reach[rung]
        trial = overload.propose(likely, None, None) or overload.whole
        if held is not None and held.trial.worth > trial.worth:
            trial = held.trial
        solution = self._run(rung, trial, deadline)
        if solution is None:
            return None, False
        if solution.W is None:
            failed = trial
        else:
            best = Answer(trial, solution)
        if trial is not overload.whole or best is None:
            for limit in (likely, _HOPEFUL):
                best, failed = self._search(rung, overload, limit, failed, best, deadline)
        untried = failed is None and (best is None or best.trial is not overload.whole)
        if untried and overload.whole.load < _HOPELESS:
            solution = self._run(rung, overload.whole, deadline)
            if solution is not None and solution.W is not None:
                best = Answer(overload.whole, solution)
        return best, True

    def _search(
        self,
        rung: Rung,
        overload: Overload,
        limit: float,
        failed: Trial | None,
        best: Answer | None,
        deadline: float,
    ) -> tuple[Answer | None, Trial | None]:
        """Follow the policy until it, or the time, runs out."""
        while trial := overload.propose(limit, failed, best.trial if best else None):
            solution = self._run(rung, trial, deadline)
            if solution is None:
                break
            if solution.W is None:
                failed = trial
            else:
                best = Answer(trial, solution)
        return best, failed

    def _run(
        self, rung: Rung, trial: Trial, deadline: float, keen: bool = False
    ) -> Solution | None:
        """Solve from the last iterate for the same users. None means that there is no time."""
        problem, key = trial.problem, trial.users.tobytes()
        chosen = rung is self._rungs[0]
        start = self._starts.get(key) if chosen else None
        solution: Solution | None
        if deadline == math.inf:
            solution = rung.unhurried(problem, start, brief=self._refused is not None)
        else:
            solution = rung.attempt(problem, start, deadline - self._clock(), keen)
            if solution is None:
                return None
            self._learn_reach(rung, trial.load, solution.W is not None)
            if chosen and self._second_opinion and not is_settled(solution, rung.solver):
                other = self._second_opinion.attempt(problem, None, deadline - self._clock())
                if other is not None and other.power < solution.power:
                    return other
        if chosen and solution.status is Status.NOT_FOUND:
            self._starts.pop(key, None)  # a search that stalled would stall again from there
        elif chosen and solution.iterate is not None:
            if start is None and len(self._starts) >= _KEPT_STARTS:
                self._starts.clear()
            self._starts[key] = Start(problem.H, solution.iterate)
        return solution

    def _learn_reach(self, rung: Rung, load: float, worked: bool) -> None:
        """Settle where about one trial in twenty fails, among those close to the reach."""
        reach = self._reach[rung]
        if worked and load > 0.8 * reach:
            self._reach[rung] = min(1.005 * reach, _HOPEFUL)
        elif not worked and load < reach:
            self._reach[rung] = max(0.9 * reach, 0.1)


def _has_a_chance(trial: Trial, refused: Trial) -> bool:
    """False if the load is hopeless, or only the channel changed, a little and for the worse."""
    H, before = trial.problem.H, refused.problem.H
    if trial.load >= refused.load and trial.problem.spread is refused.problem.spread:
        change = H - before
        if np.vdot(change, change).real < _ALIKE * np.vdot(H, H).real:
            return False
    return trial.load < _HOPELESS


def _beats(higher: Answer, lower: Answer) -> bool:
    """Between equals the higher rung wins, unless it was cut short at a greater power."""
    if higher.trial.worth != lower.trial.worth:
        return higher.trial.worth > lower.trial.worth
    return higher.solution.converged or higher.solution.power <= lower.solution.power
