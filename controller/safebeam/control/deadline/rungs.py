"""A method on an engine, run so that it returns before a deadline or not at all."""

import math

import numpy as np

from safebeam.control.deadline.latency import Clock, Latency, shape_of
from safebeam.control.deadline.worker import Worker
from safebeam.design.solver import MAX_ITERATIONS, Solver, Start
from safebeam.problem import Problem
from safebeam.solution import Solution, Status

_FIXED_COST = 2.0  # of starting and verifying a Newton solve, in iterations
_PATIENT, _BRIEF = 20, 8  # iterations without a deadline; the fewer while overloaded
_CALIBRATION_RUNS = 3
_REHEARSED = 256  # complex unknowns, at most, in a problem that is solved only to time it
_HANDOVER_S = 5e-4  # a process that waits can wake this late
_OPTIMISM = 4.0  # a conic solve that seems this many times too slow is still worth timing
_LAUNCH_S = 0.02  # starting a worker is worth it, and safe, only with this much time in hand


def is_settled(solution: Solution, solver: Solver) -> bool:
    """Whether nothing more can be found or proven."""
    if solution.status in (Status.OPTIMAL, Status.INFEASIBLE):
        return True
    return solution.converged and solver.method.constraints is None


class LocalRung:
    """Runs on the calling thread, for as many iterations as fit."""

    def __init__(self, solver: Solver, clock: Clock) -> None:
        self.solver, self._clock = solver, clock
        self._iteration = Latency()

    def prepare(self, samples: list[Problem]) -> None:
        """Large problems are timed for fewer users, from which `Latency` extrapolates."""
        self.solver.prepare(samples[0])
        for problem in {len(part.H): part for part in map(_affordable, samples)}.values():
            # Kernels that only a warm start or a later iteration reaches must load now too.
            iterate = self.solver.solve(problem, conic_time_s=0).iterate
            if iterate is not None:
                self.solver.solve(problem, start=Start(problem.H, iterate), conic_time_s=0)
            for run in range(_CALIBRATION_RUNS):
                self._measure(problem, None, 2, retried=run == 0)

    def unhurried(self, problem: Problem, start: Start | None, brief: bool) -> Solution:
        """Give up if the first iterations find no beams: a proof of that can take far longer.

        The relaxation costs a hundred solves, so only a cold start goes on to it. Later slots
        continue from its beams.
        """
        first = _BRIEF if brief else _PATIENT
        solution = self.solver.solve(problem, start=start, max_iterations=first, conic_time_s=0)
        if solution.W is None or solution.iterate is None or is_settled(solution, self.solver):
            return solution
        again, more = Start(problem.H, solution.iterate), _PATIENT - first
        if start is None and not brief:
            better = self.solver.solve(problem, start=again)
        elif more:
            better = self.solver.solve(problem, start=again, max_iterations=more, conic_time_s=0)
        else:
            return solution
        return solution if better.W is None else better

    def attempt(
        self, problem: Problem, start: Start | None, seconds: float, first: bool
    ) -> Solution | None:
        """None if there is no time: by the tail, or for a `first` safe answer by the median."""
        shape = shape_of(problem)
        affordable = seconds / max(self._iteration.tail(shape), 1e-12) - _FIXED_COST
        if affordable >= 0:
            return self._measure(problem, start, int(min(affordable, MAX_ITERATIONS)), False)
        if first and _FIXED_COST * self._iteration.median(shape) <= seconds:
            return self._measure(problem, start, 0, retried=False)
        if self._iteration.refuse(shape, seconds / _FIXED_COST):
            return self._measure(problem, start, 0, retried=True)
        return None

    def _measure(
        self, problem: Problem, start: Start | None, iterations: int, retried: bool
    ) -> Solution:
        began = self._clock()
        solution = self.solver.solve(
            problem, start=start, max_iterations=iterations, conic_time_s=0
        )
        cost = (self._clock() - began) / (solution.iterations + _FIXED_COST)
        if solution.W is not None or solution.iterations or retried:  # a bare failure is too cheap
            self._iteration.record(shape_of(problem), cost, retried)
        return solution


def _affordable(problem: Problem) -> Problem:
    num_users, n = problem.H.shape
    most = max(_REHEARSED // n, math.isqrt(_REHEARSED) if problem.white else 1)
    return problem if num_users <= most else problem.subset(np.arange(most))


def _usual_conic_seconds(problem: Problem) -> float:
    """A rough figure, which spares the worker from compiling what could never fit."""
    return float(5e-3 * (problem.H.size / 9) ** 2.6)


class ConicRung:
    """Under a deadline, runs in the worker process, and is abandoned if it overruns.

    A new shape, and a retry of one that was too slow, are sent without waiting for the answer:
    the worker compiles and times them, and later steps use what it measured.
    """

    def __init__(self, solver: Solver, worker: Worker) -> None:
        self.solver, self._worker = solver, worker
        self._latency = Latency()

    def prepare(self, samples: list[Problem]) -> None:
        problem = samples[0]
        self._worker.receive(math.inf)
        self._send(problem, retried=True)
        try:
            self.solver.prepare(problem)
        finally:
            self._worker.receive(math.inf)

    def unhurried(self, problem: Problem, start: Start | None, brief: bool) -> Solution:
        return self.solver.solve(problem)

    def attempt(
        self, problem: Problem, start: Start | None, seconds: float, first: bool
    ) -> Solution | None:
        self._worker.receive(0)  # an answer that came too late still tells how long it took
        seconds -= _HANDOVER_S
        if self._worker.busy or seconds <= (0 if self._worker.running else _LAUNCH_S):
            return None
        shape = shape_of(problem)
        if self._latency.knows(shape) and self._latency.tail(shape) <= seconds:
            self._send(problem, retried=False)
            return self._worker.receive(seconds)
        if self._latency.knows(shape):
            if self._latency.refuse(shape, _OPTIMISM * seconds):
                self._send(problem, retried=True)
        elif _usual_conic_seconds(problem) < _OPTIMISM * seconds:
            self._send(problem, retried=True)
        return None

    def _send(self, problem: Problem, retried: bool) -> None:
        shape = shape_of(problem)
        self._worker.send(
            self.solver.method.name,
            problem,
            on_time=lambda seconds: self._latency.record(shape, seconds, retried),
        )
