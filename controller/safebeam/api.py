"""One-call functions, for when there is no stream of channels to follow."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from safebeam.band import band_of
from safebeam.design.antennas import LiveAntennas
from safebeam.design.batch import solve_all
from safebeam.design.bisection import bisect
from safebeam.design.solver import Solver
from safebeam.design.verify import outage
from safebeam.forecast.static.batches import pose_each
from safebeam.numerics.arrays import Reals, finite_complexes, matrix
from safebeam.numerics.host import one_blas_thread
from safebeam.problem import pose
from safebeam.solution import Solution, Status
from safebeam.spec import BoundedError, Spec, checked_spec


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
        engine: "newton", "conic" (cached CVXPY problems), "lanes", or "auto": the method's own,
            or Newton and then conic if that proved nothing.
        bisection: Loosen the design for as long as the outage validates; see docs/methods.md.

    Raises:
        ValueError: For bad input. An infeasible channel is a result, not an error.
    """
    problem = pose(H, spec)
    solver = Solver(method, engine, problem.bounded)
    design = partial(bisect, solver) if bisection else solver.solve
    with one_blas_thread:
        if spec.max_antenna_power is None:
            return design(problem)
        live = LiveAntennas(band_of(problem, problem.H[None]))
        return live.solution(design(live.band.problem()))


def solve_batch(
    H: ArrayLike,
    spec: Spec,
    method: str = "bernstein",
    engine: str = "auto",
    threads: int | None = None,
    *,
    progress: Callable[[], object] = lambda: None,
) -> list[Solution]:
    """`solve` for each channel in `H`, warm-started from its neighbour, on several threads.

    With `MeasurementNoise` and no covariance, each half of `H` learns it from the other half.

    Args:
        H: (channels, users, antennas). Each channel has the whole of `spec`'s power limits.
        threads: By default one for each core. The results do not depend on it.
        progress: Called as each channel is done.
    """
    channels = finite_complexes("H", H)
    if channels.ndim != 3 or 0 in channels.shape[1:]:
        raise ValueError(f"H must have shape (channels, users, antennas), not {channels.shape}")
    if threads is not None and not (isinstance(threads, int | np.integer) and threads >= 1):
        raise ValueError(f"threads must be a positive integer, not {threads!r}")
    solver = Solver(method, engine, isinstance(checked_spec(spec).error, BoundedError))
    nothing = Solution(
        Status.NOT_FOUND, None, math.inf, 0.0, None, solver.engine, solver.method.name
    )
    solutions = [nothing] * len(channels)
    with one_blas_thread:
        for indices, band in pose_each(channels, spec):
            live = LiveAntennas(band)
            found = map(live.solution, solve_all(solver, live.band, threads))
            for index, solution in zip(indices.tolist(), found, strict=True):
                solutions[index] = solution
                progress()
    return solutions


def outage_probability(H: ArrayLike, W: ArrayLike, spec: Spec) -> Reals:
    """Each user's probability of missing its SINR target with beams `W`, (antennas, users).

    For a `GaussianError` it is exact: a contour integral, without sampling. For a `BoundedError`,
    whose distribution is unknown, it is a proven **upper bound**.
    """
    problem, beams = pose(H, spec), matrix("W", W, "antennas, users")
    if beams.shape != problem.H.shape[::-1]:
        raise ValueError(f"W must have shape {problem.H.shape[::-1]} to fit H, not {beams.shape}")
    return outage(problem, beams)
