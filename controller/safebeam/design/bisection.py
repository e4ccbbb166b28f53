"""The paper's bisection: loosen each user's design until its outage just meets the target."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import betainccinv

from safebeam.design.solver import Solver, Start
from safebeam.design.verify import outage
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.problem import Problem
from safebeam.solution import Solution, Status

NUM_HALVINGS = 10

# Users' brackets are coupled, so their safe ends may miss together; these are then tried in turn.
_BACK_OFFS = (1.0, 1.003, 1.01, 1.03, 1.1, 1.3)

# For bounded errors: the chance that any look at any user's samples passes a design wrongly.
RISK = 1e-3
_EXPECTED_MISSES = 4000  # at the target, which sets the number of samples
_MAX_SAMPLES = 400_000
_BLOCK = 20_000


def bisect(solver: Solver, problem: Problem, seed: int = 0) -> Solution:
    """The cheapest validated design among looser versions of `problem`.

    Gaussian errors are validated by exact outage. Bounded errors are validated by
    `sampled_outage`, which proves nothing for other distributions, so such an answer is not `safe`.
    """
    if solver.method.name in ("nominal", "exact", "loading"):
        raise ValueError(f"bisection does not apply to method {solver.method.name!r}")
    search = _Search(solver, problem, seed)
    loose, tight = np.zeros(len(problem.H)), np.ones(len(problem.H))
    for _ in range(NUM_HALVINGS):
        middle = (loose + tight) / 2
        outages = search.attempt(middle)
        # A design without beams is too tight for somebody, so everybody's is loosened.
        passed = True if outages is None else outages <= problem.outage
        loose, tight = np.where(passed, loose, middle), np.where(passed, middle, tight)
    for back_off in _BACK_OFFS:
        outages = search.attempt(np.minimum(tight * back_off, 1))
        if outages is None or (outages <= problem.outage).all():
            break
    status = Status.NOT_FOUND if search.best.W is None else Status.FEASIBLE
    return replace(search.best, status=status, lower_bound=0.0, relaxation=None)


class _Search:
    """Solves looser designs, each from the last one's beams, and keeps the best that validates."""

    def __init__(self, solver: Solver, problem: Problem, seed: int) -> None:
        self._solver = solver
        self._problem = problem
        self._rng = np.random.default_rng(seed)
        stated = solver.solve(problem)
        self._iterate = stated.iterate
        nothing = Solution(
            Status.NOT_FOUND, None, math.inf, 0.0, None, stated.engine, stated.method
        )
        self.best = stated if stated.safe else nothing

    def attempt(self, tightness: Reals) -> Reals | None:
        """Each user's outage for a design between nominal (0) and the stated one (1)."""
        problem = self._problem
        # Margins are near linear in √(-ln ρ). Some are cautious even at ρ = 1, so the loosest
        # designs also shrink the error.
        design = problem._replace(
            outage=problem.outage ** (tightness**2),
            spread=problem.spread * np.minimum(4 * tightness, 1),
        )
        start = None if self._iterate is None else Start(problem.H, self._iterate)
        found = self._solver.solve(design, start=start, conic_time_s=self._conic_time_s)
        if found.W is None:
            return None
        self._iterate = found.iterate
        if problem.bounded:
            outages = sampled_outage(problem, found.W, self._rng)
        else:
            outages = outage(problem, found.W)
        if (outages <= problem.outage).all() and found.power < self.best.power:
            self.best = replace(found, outage=outages, safe=not problem.bounded)
        return outages

    @property
    def _conic_time_s(self) -> float:
        """A Newton step of the search needs beams, and no certificate from the relaxation."""
        return math.inf if self._solver.engine == "conic" else 0.0


def sampled_outage(problem: Problem, W: Complexes, rng: np.random.Generator) -> Reals:
    """A Clopper-Pearson upper limit on each user's outage, from fresh samples.

    Errors follow the symmetric beta distribution with the spec's half-width and variance, which
    by default is the uniform. `RISK` is shared among all users and all looks of one bisection.
    """
    num_users, num_antennas = problem.H.shape
    num_blocks = math.ceil(min(_EXPECTED_MISSES / problem.outage.min(), _MAX_SAMPLES) / _BLOCK)
    misses = np.zeros(num_users)
    for variance in np.unique(problem.unit_variance):
        users = np.flatnonzero(problem.unit_variance == variance)
        for _ in range(num_blocks):
            errors = _unit_errors(rng, variance, (_BLOCK, 2 * num_antennas)).view(complex) @ W
            for i in users:
                gains = np.abs(problem.H[i] @ W + problem.spread[i] * errors) ** 2
                interference = np.delete(gains, i, axis=1).sum(axis=1)
                misses[i] += np.sum(
                    gains[:, i] < problem.sinr[i] * (interference + problem.noise[i])
                )
    risk = RISK / (num_users * (NUM_HALVINGS + len(_BACK_OFFS)))
    passes = num_blocks * _BLOCK - misses
    return np.where(passes > 0, betainccinv(misses + 1, passes.clip(min=1), risk), 1.0)


def _unit_errors(rng: np.random.Generator, variance: float, shape: tuple[int, int]) -> Reals:
    if math.isclose(variance, 1 / 3):
        return rng.uniform(-1, 1, shape)
    concentration = max((1 / max(variance, 1e-12) - 1) / 2, 1e-9)
    return 2 * rng.beta(concentration, concentration, shape) - 1
