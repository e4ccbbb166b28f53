"""One rung's best answer for one subband: which users, or which targets, it can manage in time."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.control.deadline.latency import Clock
from safebeam.control.deadline.rungs import ConicRung, LocalRung, is_settled
from safebeam.control.overload import POLICIES, Overload, Trial
from safebeam.design.solver import Start
from safebeam.numerics.arrays import Indices, Reals, carry
from safebeam.solution import Solution, Status

Rung = LocalRung | ConicRung

# Loads, as in `shortlist`: up to the first a trial nearly always works, and past the last never.
_SURE, _LIKELY, _HOPEFUL, _HOPELESS = 0.5, 1.2, 2.2, 6.0
_ALIKE = 0.02  # relative power of a change in the channel
_KEPT_STARTS = 16


class Answer(NamedTuple):
    trial: Trial
    solution: Solution


class Task(NamedTuple):
    """One subband's work."""

    whole: Trial  # every eligible user, at its own target
    weights: Reals  # theirs
    held: Trial | None  # what a lower rung has already served
    guess: Start | None  # that rung's beams, if they are a better start than the last iterate
    deadline: float


class Search:
    """Remembers one rung's last iterates, and the last whole problem if it could not be solved."""

    def __init__(
        self, rung: Rung, policy: str, clock: Clock, second_opinion: ConicRung | None = None
    ) -> None:
        self.rung, self._policy, self._clock = rung, POLICIES[policy], clock
        self._second_opinion = second_opinion
        self._refused: Trial | None = None
        self._everyone = np.zeros(0, np.intp)
        self._starts: dict[bytes, Start] = {}

    def move(self, rows: Indices) -> None:
        start = self._starts.get(self._everyone.tobytes())
        self._everyone, self._starts, self._refused = np.arange(len(rows)), {}, None
        if start is not None and (rows >= 0).any():
            beams = np.ascontiguousarray(carry(start.W.T, rows).T)
            self._starts[self._everyone.tobytes()] = Start(carry(start.H, rows), beams)

    def run(self, task: Task) -> tuple[Answer | None, bool]:
        """The best answer that is worth at least the held one, and whether there was time to try.

        With no deadline it starts from the whole problem, and works down. With one, it starts from
        what is likeliest to work, and works up.
        """
        whole, held, hurried = task.whole, task.held, task.deadline < math.inf
        overload: Overload | None = None
        first: Trial | None = held or whole
        if held is None and (hurried or self._refused is not None):
            overload = self._overload(task)
            whole = overload.whole
            if hurried:
                first = overload.propose(_SURE, None, None) or whole
            else:
                first = whole if self._has_a_chance(whole) else None
        elif hurried and held is not None and held is not whole:
            # More users come before less power for those that are already served.
            overload = self._overload(task)
            whole, first = overload.whole, overload.propose(_LIKELY, None, held) or held
        best, failed = None, None
        if first is not None:
            solution = self._solve(first, task)
            if solution is None:
                return None, False
            if solution.W is not None:
                best = Answer(first, solution)
                if first is whole:
                    self._refused = None
                    return best, True
        overload = overload or self._overload(task)
        if best is None and (first is not held or held is None or held is task.whole):
            failed = overload.whole if first is None or first is whole else first
            self._refused = overload.whole
        best = self._follow(overload, task, failed, best)
        if best is None and held is not None and first is not held:
            solution = self._solve(held, task)
            best = None if solution is None or solution.W is None else Answer(held, solution)
        return best, True

    def _overload(self, task: Task) -> Overload:
        robust = self.rung.solver.method.name != "nominal"
        return self._policy(task.whole.problem, task.whole.users, task.weights, robust)

    def _follow(
        self, overload: Overload, task: Task, failed: Trial | None, best: Answer | None
    ) -> Answer | None:
        """Take the policy's proposals until they, or the time, run out."""
        while True:
            trial = overload.propose(_HOPEFUL, failed, best.trial if best else task.held)
            if trial is None and failed is None and overload.whole.load < _HOPELESS:
                trial = None if best and best.trial is overload.whole else overload.whole
            if trial is None or (solution := self._solve(trial, task)) is None:
                return best
            if solution.W is None:
                failed = trial
            else:
                best = Answer(trial, solution)

    def _has_a_chance(self, whole: Trial) -> bool:
        """False for a hopeless load, or if only the channel changed: a little, for the worse."""
        refused = self._refused
        assert refused is not None
        H, before = whole.problem.H, refused.problem.H
        if whole.load >= refused.load and whole.problem.spread is refused.problem.spread:
            change = H - before
            if np.vdot(change, change).real < _ALIKE * np.vdot(H, H).real:
                return False
        return whole.load < _HOPELESS

    def _solve(self, trial: Trial, task: Task) -> Solution | None:
        """None means that there is no time."""
        problem, key, rung = trial.problem, trial.users.tobytes(), self.rung
        start = task.guess if task.guess and trial is task.held else self._starts.get(key)
        if start is not None and start.H.shape != problem.H.shape:  # one was narrowed
            start = None
        solution: Solution | None
        if task.deadline == math.inf:
            solution = rung.unhurried(problem, start, brief=self._refused is not None)
        else:
            solution = rung.attempt(problem, start, task.deadline - self._clock(), not task.held)
            if solution is None:
                return None
            if self._second_opinion and not is_settled(solution, rung.solver):
                seconds = task.deadline - self._clock()
                other = self._second_opinion.attempt(problem, None, seconds, False)
                if other is not None and other.power < solution.power:
                    return other
        if solution.status is Status.NOT_FOUND:
            self._starts.pop(key, None)  # a search that stalled would stall again from there
        elif solution.iterate is not None:
            if key not in self._starts and len(self._starts) >= _KEPT_STARTS:
                self._starts.clear()
            self._starts[key] = Start(problem.H, solution.iterate)
        return solution
