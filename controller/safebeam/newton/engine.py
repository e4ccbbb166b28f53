"""The Newton engine's entry points: a `Problem` in, a `Candidate` in the caller's units out."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.arrays import Complexes, Reals
from safebeam.compiled import callback, kernel
from safebeam.derivatives import EXPAND, Derivatives
from safebeam.methods.base import Method
from safebeam.newton.expansion import Margins
from safebeam.newton.frames import leave, make_frame
from safebeam.newton.search import Limits, search
from safebeam.newton.start import start_directions
from safebeam.problem import Problem
from safebeam.solution import Candidate
from safebeam.verify import within_caps

MAX_UNKNOWNS = 4096  # real ones; the Hessian then takes 134 MB
_NOTHING = np.empty((0, 0), np.complex128)


class Start(NamedTuple):
    """An earlier channel and its `Solution.iterate`, for the same users in the same order.

    A column of zeros is a user who was not there.
    """

    H: Complexes
    W: Complexes


def solve(
    problem: Problem,
    method: Method,
    start: Start | None,
    max_iterations: int,
    enough: float = math.inf,
) -> Candidate:
    """Iterate until the certificate closes, proves a power of at least `enough`, or time is up."""
    n = problem.H.shape[1]
    capped = problem.max_antenna_power[0] < math.inf
    reducible = _reducible(problem, method)
    if reducible and capped:
        # Limits can pull beams out of the channels' span, but only if they bind.
        free = solve(
            problem._replace(max_antenna_power=np.full(n, math.inf)),
            method,
            start,
            max_iterations,
            enough,
        )
        if free.W is None or within_caps(problem, free.W * (1 + 1e-7)):
            return free
        start, max_iterations = Start(problem.H, free.W), max_iterations - free.iterations
    return _solve(problem, method, start, max_iterations, enough, reducible and not capped)


def _solve(
    problem: Problem,
    method: Method,
    start: Start | None,
    max_iterations: int,
    enough: float,
    reduce: bool,
) -> Candidate:
    n = _dimensions(problem, method, reduce)
    derivatives = _derivatives(method)
    margins = Margins(
        callback(derivatives.expand, EXPAND).address,
        derivatives.num_pairs,
        derivatives.num_outers(n),
        derivatives.entrywise,
        derivatives.trace,
        derivatives.kinked,
        method.constraints is not None,
        method.constants_for(problem),
    )
    if start is None or method.fixed_directions:
        old_H = old_W = _NOTHING
    else:
        old_H, old_W = np.ascontiguousarray(start.H), np.ascontiguousarray(start.W)
        if old_H.shape != problem.H.shape or old_W.shape != problem.H.shape[::-1]:
            raise ValueError("start must be for the same users and antennas as H")
    W, bound, iterate, blame, iterations, converged = _run(
        problem,
        margins,
        reduce,
        old_H,
        old_W,
        float(enough),
        max_iterations,
        method.fixed_directions,
    )
    return Candidate(W if W.size else None, bound, None, iterations, converged, iterate, blame)


def fixed_directions(problem: Problem) -> Complexes:
    """The directions of `soc` on either engine, as unit columns: those that Newton starts from."""
    frame = make_frame(problem, False)
    W = leave(frame, start_directions(frame, _NOTHING, _NOTHING))
    directions: Complexes = W / np.linalg.norm(W, axis=0)
    return directions


def check_size(problem: Problem, method: Method) -> None:
    """Refuse a problem that is too large, before any work."""
    capped = problem.max_antenna_power[0] < math.inf
    _dimensions(problem, method, _reducible(problem, method) and not capped)


def _reducible(problem: Problem, method: Method) -> bool:
    num_users, n = problem.H.shape
    return n > num_users and problem.white and not _derivatives(method).entrywise


def _dimensions(problem: Problem, method: Method, reduce: bool) -> int:
    num_users, n = len(problem.H), problem.H.shape[0 if reduce else 1]
    if 2 * num_users * n > MAX_UNKNOWNS:
        raise ValueError(
            f"H is too large for the Newton engine: {num_users} users in {n} dimensions "
            f"make {2 * num_users * n} unknowns, and the limit is {MAX_UNKNOWNS}"
        )
    return n


def _derivatives(method: Method) -> Derivatives:
    if method.derivatives is None:
        raise ValueError(f"engine 'newton' does not have method {method.name!r}")
    return method.derivatives


@kernel
def _run(
    problem: Problem,
    margins: Margins,
    reduce: bool,
    old_H: Complexes,
    old_W: Complexes,
    enough: float,
    max_iterations: int,
    fixed: bool,
) -> tuple[Complexes, float, Complexes, Reals, int, bool]:
    frame = make_frame(problem, reduce)
    caps = np.empty(frame.views.shape[2])
    for a in range(len(caps)):
        caps[a] = problem.max_antenna_power[a] / frame.unit
    limits = Limits(
        problem.max_power / frame.unit, caps, enough / frame.unit, max_iterations, fixed
    )
    found = search(frame, margins, limits, start_directions(frame, old_H, old_W))
    W = leave(frame, found.best) if len(found.best) else found.best
    return (
        W,
        found.lower_bound * frame.unit,
        leave(frame, found.last),
        found.blame,
        found.iterations,
        found.converged,
    )
