"""The Newton engine's entry points: a `Problem` in, a `Candidate` in the caller's units out."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from safebeam.arrays import Complexes, Reals
from safebeam.compiled import callback, kernel
from safebeam.derivatives import EXPAND
from safebeam.methods.base import Method
from safebeam.newton.caps import Limits
from safebeam.newton.expansion import Margins
from safebeam.newton.frames import leave, make_frame
from safebeam.newton.search import search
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
    reduce = _reducible(problem, method)
    if reduce and problem.max_antenna_power[0] < math.inf:
        # Limits can pull beams out of the channels' span, but only if they bind.
        unlimited = problem._replace(max_antenna_power=np.full(problem.H.shape[1], math.inf))
        free = solve(unlimited, method, start, max_iterations, enough)
        if free.W is None or within_caps(problem, free.W * (1 + 1e-7)):
            return free
        start, max_iterations = Start(problem.H, free.W), max_iterations - free.iterations
        reduce = False
    if start is None or method.fixed_directions:
        old_H = old_W = _NOTHING
    else:
        old_H, old_W = np.ascontiguousarray(start.H), np.ascontiguousarray(start.W)
        if old_H.shape != problem.H.shape or old_W.shape != old_H.shape[::-1]:
            raise ValueError("start must be for the same users and antennas as H")
    margins = Margins(*_layout(method, problem.H.shape, reduce), method.constants_for(problem))
    found, W, bound, iterate, blame, iterations, converged = _run(
        problem, margins, reduce, old_H, old_W, float(enough), max_iterations
    )
    return Candidate(W if found else None, bound, None, iterations, converged, iterate, blame)


def fixed_directions(problem: Problem) -> Complexes:
    """The directions of `soc` on either engine, as unit columns: those that Newton starts from."""
    frame = make_frame(problem, False)
    W = leave(frame, start_directions(frame, _NOTHING, _NOTHING), 1.0)
    directions: Complexes = W / np.linalg.norm(W, axis=0)
    return directions


def check_size(problem: Problem, method: Method) -> None:
    """Refuse a problem that is too large, before any work."""
    capped = problem.max_antenna_power[0] < math.inf
    _layout(method, problem.H.shape, _reducible(problem, method) and not capped)


def _reducible(problem: Problem, method: Method) -> bool:
    num_users, n = problem.H.shape
    assert method.derivatives is not None
    return n > num_users and problem.white and not method.derivatives.entrywise


@lru_cache(maxsize=256)
def _layout(
    method: Method, shape: tuple[int, ...], reduce: bool
) -> tuple[int, int, int, bool, float, bool, bool, bool]:
    """The fields of `Margins` that do not depend on the users' targets."""
    num_users, n = shape[0], shape[0 if reduce else 1]
    if 2 * num_users * n > MAX_UNKNOWNS and not method.fixed_directions:
        raise ValueError(
            f"H is too large for the Newton engine: {num_users} users in {n} dimensions "
            f"make {2 * num_users * n} unknowns, and the limit is {MAX_UNKNOWNS}"
        )
    assert method.derivatives is not None
    expand, num_pairs, num_outers, entrywise, trace, kinked = method.derivatives
    address, concave = callback(expand, EXPAND).address, method.constraints is not None
    return (
        address,
        num_pairs,
        num_outers(n),
        entrywise,
        trace,
        kinked,
        concave,
        method.fixed_directions,
    )


@kernel
def _run(
    problem: Problem,
    margins: Margins,
    reduce: bool,
    old_H: Complexes,
    old_W: Complexes,
    enough: float,
    max_iterations: int,
) -> tuple[bool, Complexes, float, Complexes, Reals, int, bool]:
    frame = make_frame(problem, reduce)
    caps, together = np.empty(frame.views.shape[2]), 0.0
    for a in range(len(caps)):
        caps[a] = problem.max_antenna_power[a] / frame.unit
        together += caps[a]
    limits = Limits(
        min(problem.max_power / frame.unit, together), caps, enough / frame.unit, max_iterations
    )
    best, level, bound, last, iterations, converged = search(
        frame, margins, limits, start_directions(frame, old_H, old_W)
    )
    blame = np.empty(len(best))
    for i in range(len(best)):
        blame[i] = last.plan.multipliers[i] * last.signal[i] / last.scale
    W, iterate = leave(frame, best, level), leave(frame, last.beams, 1.0)
    return level > 0, W, bound * frame.unit, iterate, blame, iterations, converged
