"""The engine: a bounded cache of compiled designs, one for each method and size."""

import gc
import math
import threading
import time
from collections import OrderedDict
from typing import ClassVar, NamedTuple

import numpy as np

from safebeam.design.conic.backend import Backend
from safebeam.design.conic.beam_program import BeamProgram
from safebeam.design.conic.programs import PowerLoading, Relaxation
from safebeam.design.conic.rounding import round_to_beams
from safebeam.design.conic.scaled import Scaled, scale
from safebeam.design.conic.solvers import SOLVERS
from safebeam.design.newton.engine import fixed_directions
from safebeam.design.verify import verify
from safebeam.methods import socp
from safebeam.methods.base import Method
from safebeam.numerics.arrays import Complexes
from safebeam.problem import Problem
from safebeam.solution import Candidate

# The cache holds this many designs, and this much of their `_Shape.weight`.
CACHE_SIZE = 12
CACHE_WEIGHT = 140_000

# The most (users, antennas): for the relaxation, and for the second-order cone programs.
RELAXATION_LIMIT = (12, 8)
CONE_LIMIT = (16, 16)


class _Shape(NamedTuple):
    """All that a compiled design depends on."""

    method: Method
    num_users: int
    num_antennas: int
    white: bool

    @property
    def relaxed(self) -> bool:
        return self.method.name != "socp" and not self.method.fixed_directions

    @property
    def weight(self) -> int:
        """About how many entries of the solver's matrix depend on the channel."""
        if self.relaxed:
            return self.num_users * self.num_antennas**4
        return (
            self.num_users * self.num_antennas * (1 if self.method.fixed_directions else 2)
        ) ** 2

    @property
    def limit(self) -> tuple[int, int]:
        return RELAXATION_LIMIT if self.relaxed else CONE_LIMIT


def _shape(problem: Problem, method: Method) -> _Shape:
    num_users, num_antennas = problem.H.shape
    return _Shape(method, num_users, num_antennas, problem.white)


def _refusal(shape: _Shape) -> str | None:
    if shape.method.constraints is None and shape.method.name != "socp":
        return f"method {shape.method.name!r} has no conic form; use the Newton engine"
    max_users, max_antennas = shape.limit
    if shape.num_users > max_users or shape.num_antennas > max_antennas:
        return (
            f"H has {shape.num_users} users and {shape.num_antennas} antennas, but the conic "
            f"engine solves {shape.method.name!r} for at most {max_users} users and "
            f"{max_antennas} antennas; the Newton engine takes larger problems"
        )
    return None


class _Design:
    """The compiled programs of one shape. They hold parameter values, so solves take turns."""

    def __init__(self, shape: _Shape, solver: str) -> None:
        self.lock = threading.Lock()
        self._method = shape.method
        self._program: BeamProgram | PowerLoading
        self._relaxation = Relaxation(*shape) if shape.relaxed else None
        if shape.method.name == "socp":
            self._program = BeamProgram(shape.num_users, shape.num_antennas)
        else:
            self._program = PowerLoading(shape.method, shape.num_users, shape.num_antennas)
        self._solver = solver

    def compile(self) -> None:
        backend = Backend(self._solver)
        backend.compile(self._program.problem)
        if self._relaxation is not None:
            backend.compile(self._relaxation.problem)

    def solve(self, problem: Problem, scaled: Scaled, backend: Backend) -> Candidate:
        """The answer in scaled units."""
        program = self._program
        if isinstance(program, BeamProgram):
            return Candidate(*program.solve(scaled, socp.coefficients(problem), backend))
        constants = self._method.constants_for(problem)
        scaled = scaled.at_unit_noise()
        if self._relaxation is None:
            directions = fixed_directions(problem)
            W, proof = program.solve(scaled, constants, directions, backend)
            if proof is None:
                return Candidate(None, 0.0)
            return Candidate(W, proof.bound_on(directions), blame=proof.blame)

        covariances, proof = self._relaxation.solve(scaled, constants, backend)
        if proof is None:
            return Candidate(None, 0.0)

        def load_powers(directions: Complexes) -> Complexes | None:
            return program.solve(scaled, constants, directions, backend)[0]

        def cost(beams: Complexes) -> float:
            verified = verify(problem, self._method, beams * math.sqrt(scaled.unit_power))
            return math.inf if verified is None else verified.power / scaled.unit_power

        W = None if covariances is None else round_to_beams(covariances, load_powers, cost, backend)
        return Candidate(W, proof.bound_for_any_beams(), covariances, blame=proof.blame)


class ConicEngine:
    """Solves with CVXPY. It is safe to use from several threads.

    Args:
        solver: `CLARABEL` or `SCS`.
        cached: False compiles anew for every solve, which only a benchmark wants.
    """

    # Shared by all engines, so that the bound holds for the process. Least recently used first.
    _designs: ClassVar[OrderedDict[tuple[_Shape, str], _Design]] = OrderedDict()
    _designs_lock = threading.Lock()
    _compile_lock = threading.Lock()  # one at a time, because compiling takes the most memory

    def __init__(self, solver: str = "CLARABEL", cached: bool = True) -> None:
        if solver not in SOLVERS:
            raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}")
        self._solver = solver
        self._cached = cached

    def fits(self, problem: Problem, method: Method) -> bool:
        """Whether the engine has this method, at this size."""
        return _refusal(_shape(problem, method)) is None

    def prepare(self, problem: Problem, method: Method) -> None:
        """Compile everything that problems of this shape need."""
        self._design(_shape(problem, method))
        if method.fixed_directions:
            fixed_directions(problem)

    def ready(self, problem: Problem, method: Method) -> bool:
        """Whether `solve` would compile nothing. This never waits for a compile or a solve."""
        return self._cached and self._recall(_shape(problem, method)) is not None

    def solve(self, problem: Problem, method: Method, time_limit_s: float = math.inf) -> Candidate:
        """Unverified beams and a proven bound. Time is checked between the solver's iterations."""
        backend = Backend(self._solver, time.monotonic() + time_limit_s)
        design = self._design(_shape(problem, method))
        if method.name == "nominal":
            problem = problem._replace(spread=0 * problem.spread)
        scaled = scale(problem)
        if scaled is None:
            return Candidate(None, math.inf, converged=True)
        with design.lock:
            answer = design.solve(problem, scaled, backend)
        unit = scaled.unit_power
        if problem.judged(answer.lower_bound * unit) == math.inf:
            return Candidate(None, math.inf, converged=True, blame=answer.blame)
        return answer._replace(
            W=None if answer.W is None else np.ascontiguousarray(answer.W * math.sqrt(unit)),
            lower_bound=answer.lower_bound * unit,
            relaxation=None if answer.relaxation is None else answer.relaxation * unit,
            converged=answer.W is not None,
        )

    def _recall(self, shape: _Shape) -> _Design | None:
        key = (shape, self._solver)
        with self._designs_lock:
            if key in self._designs:
                self._designs.move_to_end(key)
            return self._designs.get(key)

    def _design(self, shape: _Shape) -> _Design:
        if refusal := _refusal(shape):
            raise ValueError(refusal)
        if not self._cached:
            return _Design(shape, self._solver)
        if design := self._recall(shape):
            return design
        with self._compile_lock:
            if design := self._recall(shape):
                return design
            self._make_room(shape.weight)
            design = _Design(shape, self._solver)
            design.compile()
            with self._designs_lock:
                self._designs[shape, self._solver] = design
            return design

    def _make_room(self, weight: int) -> None:
        with self._designs_lock:
            before = len(self._designs)
            while self._designs and (
                len(self._designs) >= CACHE_SIZE
                or weight + sum(shape.weight for shape, _ in self._designs) > CACHE_WEIGHT
            ):
                self._designs.popitem(last=False)
            dropped = len(self._designs) < before
        if dropped and weight > CACHE_WEIGHT // 10:
            gc.collect()  # CVXPY's expressions are cyclic, and a large compile needs their memory
