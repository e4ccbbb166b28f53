"""From a problem to a verified solution: choose engines, run them, and judge what they propose."""

import math
import threading
import warnings
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from safebeam.band import Band, band_of
from safebeam.design.loading import solutions
from safebeam.design.newton import engine as newton
from safebeam.design.newton.complete import PATIENCE, design
from safebeam.design.newton.engine import Start
from safebeam.design.verify import outage, verify
from safebeam.methods import Method, find_method
from safebeam.methods.decomposition import SOC
from safebeam.methods.loading import LOADING
from safebeam.numerics import kernel_cache
from safebeam.problem import Problem
from safebeam.solution import OPTIMALITY_GAP, Candidate, Solution, Status

if TYPE_CHECKING:
    from safebeam.design.conic import ConicEngine

__all__ = ["ENGINES", "MAX_ITERATIONS", "Solver", "Start"]

ENGINES = ("auto", "newton", "conic", "lanes")
MAX_ITERATIONS = 60
_VERIFYING = threading.Lock()
_SETTLED = (Status.OPTIMAL, Status.INFEASIBLE)


@cache
def _conic() -> "ConicEngine":
    """The process's one cache of compiled problems."""
    from safebeam.design.conic import ConicEngine

    return ConicEngine()


def engines_of(method: Method) -> tuple[str, ...]:
    if method is LOADING:
        return ("lanes",)
    if method.derivatives is None:
        return ("conic",)
    if method.constraints is None:
        return ("newton",)
    return ("newton", "conic", "lanes") if method is SOC else ("newton", "conic")


class Solver:
    """One method on one engine. It keeps no state between problems, and threads may share it."""

    def __init__(self, method: str, engine: str, bounded: bool) -> None:
        self.method = find_method(method, bounded)
        if engine not in ENGINES:
            raise ValueError(f"engine {engine!r} is unknown; choose from {', '.join(ENGINES)}")
        able = engines_of(self.method)
        if engine not in (*able, "auto"):
            choices = " or ".join(map(repr, able))
            raise ValueError(f"engine {engine!r} does not have method {method!r}; use {choices}")
        self.engine = able[0] if len(able) == 1 else engine
        derivatives = self.method.derivatives
        self._primal_dual = self.engine != "conic" and derivatives is not None and derivatives.ball
        self.kernels = ("search", "rest", "primal-dual")[: 2 + self._primal_dual]
        if self.engine == "lanes":
            self.kernels = ("lanes",)
        if self.method.name.endswith("-published"):
            warnings.warn(
                f"{self.method.name} is the form that the paper prints, and is not always safe",
                stacklevel=3,
            )

    def prepare(self, problem: Problem) -> None:
        """Compile all that a problem of this shape needs, short of `auto`'s conic fallback."""
        kernel_cache.fill(*self.kernels)
        num_users, num_antennas = problem.H.shape
        if self.engine == "lanes":
            self.solve(problem)
            return
        if self.engine == "conic":
            _conic().prepare(problem, self.method)
        else:
            newton.check_size(problem, self.method)
            tiny = problem.subset(np.zeros(1, np.intp))
            tiny = tiny._replace(H=np.ones((1, num_antennas), np.complex128))
            for limit in (0.1, 1.0):  # Method I takes other steps for each
                design(tiny._replace(outage=np.full(1, limit)), self.method, None, 9, False)
        verify(problem, self.method, np.eye(num_antennas, num_users, dtype=np.complex128))
        outage(problem, np.zeros((num_antennas, num_users), np.complex128))

    def solve(
        self,
        problem: Problem,
        *,
        start: Start | None = None,
        max_iterations: int = MAX_ITERATIONS,
        conic_time_s: float = math.inf,
    ) -> Solution:
        """Design beams for `problem`.

        Args:
            start: Where the Newton engine begins.
            max_iterations: The Newton engine's anytime stop; iterations cost about the same.
            conic_time_s: The time that a semidefinite relaxation may take, softly. Without a
                limit, Newton solves it itself where its certificate did not close. With one,
                `auto` goes on to a conic problem that is already compiled. Zero forbids both.
        """
        kernel_cache.fill(*self.kernels)
        if self.engine == "lanes":
            return solutions.solve_each(band_of(problem, problem.H[None]), self.method)[0]
        if self.engine == "conic":
            return self._judge(problem, _conic().solve(problem, self.method, conic_time_s), "conic")
        unhurried = conic_time_s == math.inf
        found = design(problem, self.method, start, max_iterations, unhurried)
        solution = self._judge(problem, found, "newton")
        settled = solution.status in _SETTLED
        if settled or self.engine == "newton" or conic_time_s <= 0 or found.relaxation is not None:
            return solution
        if not (_conic().fits if unhurried else _conic().ready)(problem, self.method):
            return solution
        other = _conic().solve(problem, self.method, conic_time_s)
        bound = max(found.lower_bound, other.lower_bound)
        found = found._replace(lower_bound=bound, relaxation=other.relaxation)
        both = (
            self._judge(problem, found._replace(W=other.W), "conic"),
            self._judge(problem, found, "newton"),
        )
        return min(both, key=lambda solution: solution.power)

    def solve_each(self, band: Band) -> list[Solution]:
        """`solve` for each subband, with the whole of the caps, started from the one before."""
        kernel_cache.fill(*self.kernels)
        if self.engine == "lanes":
            return solutions.solve_each(band, self.method)
        problem, channels = band.problem(), band.H
        problems = [Problem(H, *problem[1:]) for H in channels]
        plain = self.engine != "conic" and self.method.constraints and not self._primal_dual
        if not plain or self.method.fixed_directions or problem.max_antenna_power[0] < math.inf:
            return self._follow(problems, [None] * len(problems))
        kernel_cache.fill("chain")
        found = newton.solve_chain(problem, self.method, channels, PATIENCE)
        # Verifying frees the GIL briefly and often, so two threads at it would only queue for that.
        with _VERIFYING:
            judged = [self._judge(*pair, "newton") for pair in zip(problems, found, strict=True)]
        return self._follow(problems, judged)

    def _follow(self, problems: list[Problem], known: Sequence[Solution | None]) -> list[Solution]:
        """Solve in turn the `problems` that are not settled yet."""
        chain, start = [], None
        for problem, solution in zip(problems, known, strict=True):
            if solution is None or solution.status not in _SETTLED:
                solution = self.solve(problem, start=start)
            start = None if solution.iterate is None else Start(problem.H, solution.iterate)
            chain.append(solution)
        return chain

    def _judge(self, problem: Problem, found: Candidate, engine: str) -> Solution:
        checked = None if found.W is None else verify(problem, self.method, found.W)
        bound = found.lower_bound
        if checked is None:
            W, power, outages, safe = None, math.inf, None, False
            status = Status.INFEASIBLE if bound == math.inf else Status.NOT_FOUND
        else:
            W, power, outages, safe = checked
            bound = min(bound, power) if bound <= power * (1 + OPTIMALITY_GAP) else 0.0
            status = Status.OPTIMAL if bound >= power * (1 - OPTIMALITY_GAP) else Status.FEASIBLE
        return Solution(
            status, W, power, bound, outages, engine, self.method.name, safe, *found[2:]
        )
