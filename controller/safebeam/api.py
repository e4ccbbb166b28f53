"""One-call functions, for when there is no stream of channels to follow."""

from numpy.typing import ArrayLike

from safebeam.design.bisection import bisect
from safebeam.design.solver import Solver
from safebeam.design.verify import outage
from safebeam.numerics.arrays import Reals, matrix
from safebeam.problem import pose
from safebeam.solution import Solution
from safebeam.spec import Spec


def solve(
    H: ArrayLike,
    spec: Spec,
    method: str = "bernstein",
    engine: str = "auto",
    *,
    bisection: bool = False,
) -> Solution:
    """The least-power beams that meet `spec` by `method`, verified.

    Args:
        H: The estimated channel, (users, antennas), with ``y = H @ W @ s + n``.
        method: One of those in docs/methods.md.
        engine: "newton", "conic" (cached CVXPY problems), or "auto": Newton, and then conic if
            that proved nothing.
        bisection: Loosen the design for as long as the outage validates; see docs/methods.md.

    Raises:
        ValueError: For bad input. An infeasible channel is a result, not an error.
    """
    problem = pose(H, spec)
    solver = Solver(method, engine, problem.bounded)
    return bisect(solver, problem) if bisection else solver.solve(problem)


def outage_probability(H: ArrayLike, W: ArrayLike, spec: Spec) -> Reals:
    """Each user's probability of missing its SINR target with beams `W`, (antennas, users).

    For a `GaussianError` it is exact: a contour integral, without sampling. For a `BoundedError`,
    whose distribution is unknown, it is a proven **upper bound**.
    """
    problem, beams = pose(H, spec), matrix("W", W, "antennas, users")
    if beams.shape != problem.H.shape[::-1]:
        raise ValueError(f"W must have shape {problem.H.shape[::-1]} to fit H, not {beams.shape}")
    return outage(problem, beams)
