"""What the Newton engine does beyond one run of iterations on the beams."""

import math

import numpy as np

from safebeam.arrays import Complexes
from safebeam.methods.base import Method
from safebeam.methods.bernstein import BERNSTEIN
from safebeam.newton import engine
from safebeam.newton.engine import Start
from safebeam.newton.frames import make_frame
from safebeam.newton.relaxation import MAX_UNKNOWNS, relax
from safebeam.problem import Problem
from safebeam.solution import Candidate

_DRAWS = 30
_POLISH = 30  # iterations


def beat_bernstein(
    problem: Problem, method: Method, start: Start | None, max_iterations: int, thorough: bool
) -> Candidate:
    """Solve a margin that is not concave but lies above Method II's, and never do worse than that.

    Method II runs only until its lower bound passes the power already found.
    """
    found = engine.solve(problem, method, start, max_iterations)
    left = max_iterations - found.iterations
    if left <= 0:
        return found
    assert found.iterate is not None
    rival = engine.solve(problem, BERNSTEIN, Start(problem.H, found.iterate), left, found.power)
    if thorough and rival.lower_bound < found.power and not rival.proven:
        rival = through_relaxation(problem, BERNSTEIN, rival)
    iterations = found.iterations + rival.iterations
    if rival.W is not None and rival.power < found.power:
        again = engine.solve(
            problem, method, Start(problem.H, rival.W), max(left - rival.iterations, 0)
        )
        found = again if again.power <= rival.power else again._replace(W=rival.W, converged=False)
        iterations += again.iterations
    return found._replace(iterations=iterations)


def can_relax(problem: Problem, method: Method) -> bool:
    return not method.fixed_directions and problem.H.size * problem.H.shape[1] <= MAX_UNKNOWNS


def through_relaxation(problem: Problem, method: Method, found: Candidate) -> Candidate:
    """Solve the relaxation for a sharp bound, and restart the beams from its covariances.

    The restarts are the principal directions and, where those are not optimal, the best of the
    paper's Gaussian randomisation (its Algorithm 1).
    """
    if method.constraints is None or not can_relax(problem, method):
        return found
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
        found = better(found, roots[:, :, -1].T, _POLISH)
    if not found.proven:
        rng = np.random.default_rng(0)
        for _ in range(_DRAWS):
            found = better(
                found, (roots @ (rng.normal(size=(*values.shape, 2)) @ [[1], [1j]]))[:, :, 0].T, 0
            )
        if found.W is not None:
            found = better(found, found.W, _POLISH)
    return found._replace(converged=found.converged or found.proven)
