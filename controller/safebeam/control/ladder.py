"""The order in which methods are tried, on which users, within the time that there is."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.arrays import Indices, Reals
from safebeam.control.overload import POLICIES, Overload, Trial
from safebeam.control.rungs import Clock, ConicRung, NewtonRung
from safebeam.control.users import carry
from safebeam.control.worker import Worker
from safebeam.problem import Problem
from safebeam.solution import Solution, Status
from safebeam.solver import Solver, Start

Rung = NewtonRung | ConicRung

# Loads (see `shortlist`) below which `soc` nearly always succeeds, below which a full method
# usually does, and above which it hardly ever does.
_SURE, _LIKELY, _HOPEFUL = 0.4, 0.7, 1.3
_KEPT_STARTS = 16


class Answer(NamedTuple):
    trial: Trial
    solution: Solution


class Ladder:
    """The chosen method, then Method III, then `soc`. Bounded errors skip Method III.

    `soc` always runs on the Newton engine, so that a safe answer never waits for a conic solver.
    """

    def __init__(self, method: str, engine: str, bounded: bool, overload: str, clock: Clock):
        self._policy, self._clock = POLICIES[overload], clock
        self._worker = Worker()
        chosen = Solver(method, engine, bounded)
        name = chosen.method.name
        self._robust = name != "nominal"
        self._rungs = [self._rung(chosen)]
        if not bounded and name not in ("decomposition", "soc"):
            self._rungs.append(self._rung(Solver("decomposition", engine, bounded)))
        if name != "soc" or chosen.engine == "conic":
            self._rungs.append(self._rung(Solver("soc", "newton", bounded)))
        self._second_opinion = None
        if chosen.engine == "auto" and chosen.method.safe:
            self._second_opinion = ConicRung(Solver(name, "conic", bounded), self._worker)
        self._everyone = np.zeros(0, np.intp)
        self._starts: dict[bytes, Start] = {}

    def _rung(self, solver: Solver) -> Rung:
        if solver.engine == "conic":
            return ConicRung(solver, self._worker)
        return NewtonRung(solver, self._clock)

    def prepare(self, samples: list[Problem]) -> None:
        for rung in self._rungs:
            rung.prepare(samples)
        problem = samples[0]
        users = np.arange(len(problem.H))
        self._policy(problem, users, np.ones(len(users)), True).propose(_SURE, None, None)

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
        whole = Trial(problem, users, 0.0, 0.0)
        for rung in self._rungs:
            solution = self._run(rung, whole, math.inf, thorough=True)
            assert solution is not None
            if solution.W is not None:
                return Answer(whole, solution)
            if solution.status is Status.INFEASIBLE:
                break
        overload = self._policy(problem, users, weights, self._robust)
        return self._search(self._rungs[0], overload, _HOPEFUL, overload.whole, None, math.inf)[0]

    def hurried(
        self, problem: Problem, users: Indices, weights: Reals, deadline: float, reserve: float
    ) -> Answer | None:
        """The best answer by `deadline`: first a safe one from the last rung, then better ones.

        Until there is one, `reserve` seconds are kept for the caller's own fallback.
        """
        overload = self._policy(problem, users, weights, self._robust)
        best, _ = self._search(
            self._rungs[-1], overload, _SURE, None, None, deadline - reserve, first=True
        )
        for rung in self._rungs[:-1] or self._rungs:
            better, ran = self._climb(rung, overload, best, deadline - (0 if best else reserve))
            if better is not None and (best is None or _beats(better, best)):
                best = better
            if ran and best is not None:
                break
        return best

    def _climb(
        self, rung: Rung, overload: Overload, held: Answer | None, deadline: float
    ) -> tuple[Answer | None, bool]:
        """One rung's best answer, likeliest trials first, and whether it had time to run at all."""
        best, failed = None, None
        trial = overload.propose(_LIKELY, None, None) or overload.whole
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
            for limit in (_LIKELY, _HOPEFUL):
                best, failed = self._search(rung, overload, limit, failed, best, deadline)
        if failed is None and (best is None or best.trial is not overload.whole):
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
        first: bool = False,
    ) -> tuple[Answer | None, Trial | None]:
        """Follow the policy until it, or the time, runs out; or only to the `first` success."""
        while trial := overload.propose(limit, failed, best.trial if best else None):
            solution = self._run(rung, trial, deadline)
            if solution is None:
                break
            if solution.W is None:
                failed = trial
            else:
                best = Answer(trial, solution)
                if first:
                    break
        return best, failed

    def _run(
        self, rung: Rung, trial: Trial, deadline: float, thorough: bool = False
    ) -> Solution | None:
        """Solve from the last iterate for the same users. None means that there is no time."""
        problem, key = trial.problem, trial.users.tobytes()
        chosen = rung is self._rungs[0]
        start = self._starts.get(key) if chosen else None
        solution: Solution | None
        if deadline == math.inf:
            solution = rung.unhurried(problem, start, thorough)
        else:
            solution = rung.attempt(problem, start, deadline - self._clock())
        if solution is None or not chosen:
            return solution
        if solution.iterate is not None:
            if start is None and len(self._starts) >= _KEPT_STARTS:
                self._starts.clear()
            self._starts[key] = Start(problem.H, solution.iterate)
        proved = solution.status in (Status.OPTIMAL, Status.INFEASIBLE)
        if not proved and self._second_opinion is not None and deadline < math.inf:
            other = self._second_opinion.attempt(problem, None, deadline - self._clock())
            if other is not None and other.power < solution.power:
                return other
        return solution


def _beats(higher: Answer, lower: Answer) -> bool:
    """Between equals the higher rung wins, unless it was cut short at a greater power."""
    if higher.trial.worth != lower.trial.worth:
        return higher.trial.worth > lower.trial.worth
    return higher.solution.converged or higher.solution.power <= lower.solution.power
