"""The Newton engine's entry points: a `Problem` in, a `Candidate` in the caller's units out."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from safebeam.design.newton.caps import Limits
from safebeam.design.newton.expansion import Margins
from safebeam.design.newton.frames import Frame, leave, make_frame
from safebeam.design.newton.primal_dual import follow_path
from safebeam.design.newton.search import Searched, search
from safebeam.design.newton.start import start_directions
from safebeam.design.verify import CAP_SHARE, within_caps
from safebeam.methods.base import Method
from safebeam.methods.derivatives import EXPAND
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import callback, kernel
from safebeam.problem import Problem
from safebeam.solution import Candidate

MAX_UNKNOWNS = 4096  # real ones; the Hessian then takes 134 MB
_NOTHING = np.empty((0, 0), np.complex128)

# Whether there are beams, and then the fields of `Candidate`.
_Found = tuple[bool, Complexes, float, Complexes, Reals, int, bool]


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
    reduce, spent = is_reducible(problem, method), 0
    assert method.derivatives is not None
    primal_dual = method.derivatives.ball and problem.outage.max() < 1
    if (reduce or primal_dual) and problem.max_antenna_power[0] < math.inf:
        # Both shortcuts hold unless a limit on an antenna binds.
        unlimited = problem._replace(max_antenna_power=np.full(problem.H.shape[1], math.inf))
        free = solve(unlimited, method, start, max_iterations, enough)
        if free.W is None or within_caps(problem, free.W / math.sqrt(CAP_SHARE)):
            return free
        start, spent = Start(problem.H, free.W), free.iterations
        reduce = primal_dual = False
    if start is None or method.fixed_directions:
        old_H = old_W = _NOTHING
    else:
        old_H, old_W = np.ascontiguousarray(start.H), np.ascontiguousarray(start.W)
        if old_H.shape != problem.H.shape or old_W.shape != old_H.shape[::-1]:
            raise ValueError("start must be for the same users and antennas as H")
    margins = _margins(problem, method, reduce)
    run = _follow_path if primal_dual else _search
    found = run(problem, margins, reduce, old_H, old_W, float(enough), max_iterations - spent)
    return _candidate(problem, found, spent)


def solve_chain(
    problem: Problem, method: Method, channels: Complexes, max_iterations: int
) -> list[Candidate]:
    """`solve` for each of `channels`, started from the one before, without taking the GIL between.

    It is for methods that `search` certifies, and problems without limits on antennas.
    """
    reduce = is_reducible(problem, method)
    margins = _margins(problem, method, reduce)
    chain = _search_chain(problem, channels, margins, reduce, max_iterations)
    return [_candidate(problem, found, 0) for found in chain]


def _candidate(problem: Problem, found: _Found, spent: int) -> Candidate:
    exists, W, bound, iterate, blame, iterations, converged = found
    return Candidate(
        W if exists else None,
        problem.judged(bound),
        None,
        spent + iterations,
        converged,
        iterate,
        blame,
    )


def fixed_directions(problem: Problem) -> Complexes:
    """The directions of `soc` on either engine, as unit columns: those that Newton starts from."""
    frame = make_frame(problem, False)
    W = leave(frame, start_directions(frame, _NOTHING, _NOTHING), 1.0)
    directions: Complexes = W / np.linalg.norm(W, axis=0)
    return directions


def check_size(problem: Problem, method: Method) -> None:
    """Refuse a problem that is too large, before any work."""
    capped = problem.max_antenna_power[0] < math.inf
    _layout(method, problem.H.shape, is_reducible(problem, method) and not capped)


def is_reducible(problem: Problem, method: Method) -> bool:
    """Whether, caps on antennas apart, all directions outside the channels' span are alike."""
    num_users, n = problem.H.shape
    assert method.derivatives is not None
    return n > num_users and problem.white and not method.derivatives.entrywise


def _margins(problem: Problem, method: Method, reduce: bool) -> Margins:
    return Margins(*_layout(method, problem.H.shape, reduce)[:-1], method.constants_for(problem))


@lru_cache(maxsize=256)
def _layout(method: Method, shape: tuple[int, ...], reduce: bool) -> Margins:
    """All but the constants, which depend on the users' targets."""
    num_users, n = shape[0], shape[0 if reduce else 1]
    if 2 * num_users * n > MAX_UNKNOWNS and not method.fixed_directions:
        raise ValueError(
            f"H is too large for the Newton engine: {num_users} users in {n} dimensions "
            f"make {2 * num_users * n} unknowns, and the limit is {MAX_UNKNOWNS}"
        )
    assert method.derivatives is not None
    expand, num_pairs, num_outers, entrywise, trace, ball = method.derivatives
    return Margins(
        address=callback(expand, EXPAND).address,
        num_pairs=num_pairs,
        num_outers=num_outers(n),
        entrywise=entrywise,
        trace=trace,
        ball=ball,
        concave=method.constraints is not None,
        fixed_directions=method.fixed_directions,
        constants=np.empty((0, 0)),
    )


@kernel
def _search(
    problem: Problem,
    margins: Margins,
    reduce: bool,
    old_H: Complexes,
    old_W: Complexes,
    enough: float,
    max_iterations: int,
) -> _Found:
    frame = make_frame(problem, reduce)
    limits = _limits(problem, frame, enough, max_iterations)
    return _found(frame, search(frame, margins, limits, start_directions(frame, old_H, old_W)))


@kernel
def _search_chain(
    problem: Problem, channels: Complexes, margins: Margins, reduce: bool, max_iterations: int
) -> list[_Found]:
    old_H = old_W = np.empty((0, 0), np.complex128)
    chain = []
    for index in range(len(channels)):
        H = channels[index]
        chain.append(
            _search(
                Problem(H, *problem[1:]), margins, reduce, old_H, old_W, math.inf, max_iterations
            )
        )
        old_H, old_W = H, chain[-1][3]
    return chain


@kernel
def _follow_path(
    problem: Problem,
    margins: Margins,
    reduce: bool,
    old_H: Complexes,
    old_W: Complexes,
    enough: float,
    max_iterations: int,
) -> _Found:
    frame = make_frame(problem, reduce)
    limits = _limits(problem, frame, enough, max_iterations)
    return _found(frame, follow_path(frame, margins, limits, start_directions(frame, old_H, old_W)))


@kernel
def _limits(problem: Problem, frame: Frame, enough: float, max_iterations: int) -> Limits:
    caps, together = np.empty(frame.views.shape[2]), 0.0
    for a in range(len(caps)):
        caps[a] = problem.max_antenna_power[a] / frame.unit
        together += caps[a]
    most = min(problem.max_power / frame.unit, together)
    return Limits(most, caps, enough / frame.unit, max_iterations)


@kernel
def _found(frame: Frame, outcome: Searched) -> _Found:
    best, level, bound, last, iterations, converged = outcome
    blame = np.empty(len(best))
    for i in range(len(best)):
        blame[i] = last.plan.multipliers[i] * last.signal[i] / last.scale
    W, iterate = leave(frame, best, level), leave(frame, last.beams, 1.0)
    return level > 0, W, bound * frame.unit, iterate, blame, iterations, converged
