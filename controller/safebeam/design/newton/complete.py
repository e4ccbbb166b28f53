"""What the Newton engine does beyond one run of iterations on the beams."""

import math

import numpy as np

from safebeam.design.newton import engine
from safebeam.design.newton.engine import Start
from safebeam.design.newton.frames import make_frame
from safebeam.design.newton.relaxation import MAX_UNKNOWNS, relax
from safebeam.design.randomisation import candidates
from safebeam.methods.base import Method
from safebeam.methods.bernstein import BERNSTEIN
from safebeam.numerics.arrays import Complexes
from safebeam.problem import Problem
from safebeam.solution import Candidate

_DRAWS = 30
PATIENCE = 30  # iterations; a search that has not certified by then seldom will


def design(
    problem: Problem,
    method: Method,
    start: Start | None,
    max_iterations: int,
    unhurried: bool,
    enough: float = math.inf,
) -> Candidate:
    """The engine's answer. If `unhurried`, the relaxation settles what iterations leave open."""
    if method.constraints is None:
        return _beat_bernstein(problem, method, start, max_iterations, unhurried)
    unknowns = len(problem.H) * _dimensions(problem, method) ** 2
    if (
        not unhurried
        or method.fixed_directions
        or unknowns > MAX_UNKNOWNS
        or max_iterations < PATIENCE
    ):
        return engine.solve(problem, method, start, max_iterations, enough)
    found = engine.solve(problem, method, start, PATIENCE, enough)
    if found.proven or found.lower_bound >= enough:
        return found
    return _through_relaxation(problem, method, found, enough)


def _beat_bernstein(
    problem: Problem, method: Method, start: Start | None, max_iterations: int, unhurried: bool
) -> Candidate:
    """Solve a margin that is not concave but lies above Method II's, and never do worse than that.

    Method II runs only until its lower bound passes the power already found.
    """
    found = engine.solve(problem, method, start, max_iterations)
    left = max_iterations if unhurried else max_iterations - found.iterations
    if left <= 0:
        return found
    rival = design(problem, BERNSTEIN, None, left, unhurried, found.power)
    iterations = found.iterations + rival.iterations
    if rival.W is not None and rival.power < found.power:
        found = engine.solve(
            problem, method, Start(problem.H, rival.W), max(left - rival.iterations, 0)
        )
        iterations += found.iterations
        if found.power > rival.power:
            found = found._replace(W=rival.W)
    return found._replace(iterations=iterations)


def _dimensions(problem: Problem, method: Method) -> int:
    """Where all directions outside the channels' span are alike, K beams need only K of them."""
    num_users, n = problem.H.shape
    return int(min(n, 2 * num_users) if _is_symmetric(problem, method) else n)


def _is_symmetric(problem: Problem, method: Method) -> bool:
    return engine.is_reducible(problem, method) and problem.max_antenna_power[0] == math.inf


def _relaxed(problem: Problem, method: Method, enough: float) -> tuple[float, Complexes | None]:
    """A lower bound on the power of beams, and the covariances that reach it, if they are known."""
    assert method.constraints is not None
    assert method.derivatives is not None
    constants, symmetric = method.constants_for(problem), _is_symmetric(problem, method)
    basis = np.eye(problem.H.shape[1], dtype=np.complex128)
    if symmetric:
        basis = np.linalg.qr(problem.H.conj().T, "complete")[0][:, : _dimensions(problem, method)]
    frame = make_frame(problem._replace(H=problem.H @ basis), False)
    cut = symmetric and not method.derivatives.ball
    bound, covariances = relax(frame, method.constraints, constants, cut, enough / frame.unit)
    if covariances is not None:
        covariances = frame.unit * basis @ covariances @ basis.conj().T
    return problem.judged(bound * frame.unit), covariances


def _through_relaxation(
    problem: Problem, method: Method, found: Candidate, enough: float
) -> Candidate:
    """Solve the relaxation for a sharp bound, and restart the beams from its covariances.

    The restarts are the principal directions and, where those are not optimal, the best draw.
    """
    bound, covariances = _relaxed(problem, method, enough)
    found = found._replace(lower_bound=max(bound, found.lower_bound))
    if covariances is None or bound == math.inf:
        return found
    if (np.diagonal(covariances.sum(axis=0)).real <= problem.max_antenna_power).all():
        found = found._replace(relaxation=covariances)

    def better(best: Candidate, W: Complexes, iterations: int) -> Candidate:
        other = engine.solve(problem, method, Start(problem.H, W), iterations)
        if other.power < best.power:
            return best._replace(W=other.W, iterate=other.W, blame=other.blame)
        return best

    draws = candidates(covariances, _DRAWS)
    principal = next(draws)
    found = better(found, principal, 0)
    if not found.proven:
        found = better(found, principal, PATIENCE)
    if not found.proven:
        for draw in draws:
            found = better(found, draw, 0)
        if found.W is not None:
            found = better(found, found.W, PATIENCE)
    return found._replace(converged=found.converged or found.proven)
