"""Running a compiled CVXPY problem, with nothing carried from one solve to the next."""

import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from safebeam.design.conic.solvers import SOLVERS
from safebeam.numerics.arrays import Reals


class Solved(NamedTuple):
    """What the solver returned. None of it is evidence until it has been checked."""

    primal: dict[int, Any]  # by variable id; empty unless the solver converged
    dual: dict[int, Any]  # by constraint id: multipliers, or a ray if the problem is infeasible
    data: dict[str, Any]  # the problem as ``min xᵀPx/2 + cᵀx`` with ``b - Ax`` in a cone
    multipliers: Reals  # the dual again, one entry for each row of A

    def dual_of(self, constraint: cp.Constraint) -> Reals:
        return np.ravel(self.dual[constraint.id]).astype(float)


@dataclass(frozen=True)
class Backend:
    """A solver, and the time by `time.monotonic` at which it should stop."""

    solver: str
    deadline: float = math.inf

    @property
    def remaining_s(self) -> float:
        return self.deadline - time.monotonic()

    def compile(self, problem: cp.Problem) -> tuple[Any, Any, Any]:
        """CVXPY compiles on the first call, and later only fills in the parameters."""
        data, chain, inverse = problem.get_problem_data(
            SOLVERS[self.solver],
            enforce_dpp=True,
            canon_backend=cp.COO_CANON_BACKEND,
            solver_opts={},
        )
        return data, chain, inverse

    def run(self, problem: cp.Problem) -> Solved | None:
        """Solve with a new solver: a reused one keeps its scaling, its options and its clock."""
        data, chain, inverse = self.compile(problem)
        remaining_s = self.remaining_s
        if remaining_s <= 0:
            return None
        try:
            result = chain.solver.solve_via_data(data, False, False, self._options(remaining_s))
        except BaseException as error:
            # A Rust panic is not an `Exception`, and its class cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return None
        multipliers = np.asarray(result["y"] if self.solver == "SCS" else result.z)
        if not np.isfinite(multipliers).all():
            return None
        inverse[-1].solver_options = {"accept_unknown": True}  # a stalled point may still verify
        solution = chain.invert(result, inverse)
        if not solution.dual_vars:
            return None
        converged = solution.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        primal = solution.primal_vars if converged else {}
        return Solved(primal, solution.dual_vars, data, multipliers)

    def _options(self, remaining_s: float) -> dict[str, Any]:
        if self.solver == "SCS":
            limit_s = 0.0 if math.isinf(remaining_s) else remaining_s
            return {"eps_abs": 1e-6, "eps_rel": 1e-6, "time_limit_secs": limit_s}
        return {
            "time_limit": remaining_s,
            "max_threads": 1,
            "chordal_decomposition_enable": False,
            # At the default of 1e-8, the dense equalities of correlated errors break the factors.
            "static_regularization_constant": 1e-7,
        }


def zero_parameter(*shape: int) -> cp.Parameter:
    """A parameter with a value from the start, so that its problem can be compiled at once."""
    return cp.Parameter(shape, value=np.zeros(shape))
