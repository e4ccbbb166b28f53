"""What the Newton engine does beyond one run of iterations on the beams."""

import math

import numpy as np

from safebeam.design.newton import engine
from safebeam.design.newton.engine import Start
from safebeam.design.newton.frames import make_frame
from safebeam.design.newton.relaxation import MAX_UNKNOWNS, relax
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
    unknowns = problem.H.size * problem.H.shape[1]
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
    return _through_relaxation(problem, method, found)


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


def _through_relaxation(problem: Problem, method: Method, found: Candidate) -> Candidate:
    """Solve the relaxation for a sharp bound, and restart the beams from its covariances.

    The restarts are the principal directions and, where those are not optimal, the best of the
    paper's Gaussian randomisation (its Algorithm 1).
    """
    assert method.constraints is not None
    frame = make_frame(problem, False)
    bound, covariances = relax(frame, method.constraints, method.constants_for(problem))
    bound = max(bound * frame.unit, found.lower_bound)
    if bound > min(problem.max_power, problem.max_antenna_power.sum()):
        bound = math.inf
    found = found._replace(lower_bound=bound)
    if covariances is None or bound == math.inf:
        return found
    covariances *= frame.unit
    if (np.diagonal(covariances.sum(axis=0)).real <= problem.max_antenna_power).all():
        found = found._replace(relaxation=covariances)

    def better(best: Candidate, W: Complexes, iterations: int) -> Candidate:
        other = engine.solve(problem, method, Start(problem.H, W), iterations)
        if other.power < best.power:
            return best._replace(W=other.W, iterate=other.W, blame=other.blame)
        return best

    values, vectors = np.linalg.eigh(covariances)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    found = better(found, roots[:, :, -1].T, 0)
    if not found.proven:
        found = better(found, roots[:, :, -1].T, PATIENCE)
    if not found.proven:
        rng = np.random.default_rng(0)
        for _ in range(_DRAWS):
            found = better(
                found, (roots @ (rng.normal(size=(*values.shape, 2)) @ [[1], [1j]]))[:, :, 0].T, 0
            )
        if found.W is not None:
            found = better(found, found.W, PATIENCE)
    return found._replace(converged=found.converged or found.proven)
