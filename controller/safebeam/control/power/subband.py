"""One rung's work on one subband of a plan: to polish its beams, or to admit its users again."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.control.plan import Plan
from safebeam.control.power import subspace
from safebeam.control.power.admission import is_complete, settle
from safebeam.control.power.rungs import Rung, verified
from safebeam.control.request import Request
from safebeam.design.loading.engine import LaneJob
from safebeam.design.loading.prices import INSIDE
from safebeam.design.solver import Start
from safebeam.methods.loading import LOADING
from safebeam.numerics.arrays import Flags, Indices
from safebeam.problem import Problem
from safebeam.solution import Solution

_HOPEFUL = 1.05  # times the cap, up to which a rung may do with less power than `loading`


class Task(NamedTuple):
    plan: Plan
    request: Request
    serials: Indices
    subband: int
    rung: Rung
    deadline: float


def is_lowered(task: Task) -> bool:
    """Whether the plan promises the subband less than its targets."""
    plan, request, subband = task.plan, task.request, task.subband
    return plan.sinr is not None and bool(
        plan.sinr[subband, 0] * request.backoffs[0] < INSIDE * request.band.sinr[subband, 0]
    )


def polish(task: Task, shared: Problem | None, users: Indices, guided: bool) -> bool | None:
    """Whether the rung has put beams for these `users`; None if there is no time.

    A higher rung wins, unless it was cut short at a greater power. Without a `shared` problem it
    works in a subspace, and if `guided` it starts from the plan's beams.
    """
    plan, (band, _, backoffs, *_), serials, subband, rung, deadline = task
    (total, antennas), W = plan.allowance(band, subband), plan.W[subband]
    sinr = band.sinr[subband] if plan.sinr is None else plan.sinr[subband] * backoffs
    if shared is None:
        problem, basis = subspace.narrowed(band, subband, sinr, W, total)
        W = basis.conj().T @ W
    else:
        shared = band.problem(subband) if band.scales.size else shared
        problem = Problem(band.H[subband], sinr, *shared[2:8], total, antennas)
    if len(users) < len(serials):
        problem, W = problem.subset(users), W[:, users]
        backoffs, serials = backoffs[users], serials[users]
    held, guess = sum(plan.powers[subband].tolist()), Start(problem.H, W) if guided else None
    solution = rung.solve(problem, serials.tolist(), deadline, not held, guess)
    if solution is None:
        return None
    if solution.W is None or not (solution.converged or not held or solution.power <= held):
        return False
    outage = verified(problem, solution, backoffs)
    plan.put(subband, users, solution if shared else subspace.widened(solution, basis), outage)
    return True


def readmit(task: Task, relax: bool) -> bool | None:
    """Likewise for as many as the rung can serve, if that is worth at least what the plan has."""
    plan, (band, eligible, backoffs, weights, *_), serials, subband, rung, deadline = task
    held, (total, antennas) = plan.powers[subband] > 0, plan.allowance(band, subband)
    one = band.only(subband)._replace(max_power=total, max_antenna_power=antennas)
    job = _RungJob(rung, one, eligible[subband, None].copy(), serials, deadline, not held.any())
    job.design()
    if not (job.found or job.late):
        # Under a deadline, the rung has more use for the time than a search has.
        lanes = job.lanes if deadline == math.inf else None
        settle(job, lanes, weights, relax, lambda _: not job.late)
    if job.found is None or not job.beams.powers.any():
        return None if job.late else False
    users, sinr = job.admitted[0].nonzero()[0], job.band.sinr[0] / backoffs
    before = band.sinr / backoffs if plan.sinr is None else plan.sinr
    if weights[users].sum() < INSIDE * weights[held].sum() or (
        held.any() and sinr[0] < before[subband, 0]
    ):
        return False
    if relax:
        plan.sinr, before[subband] = before, sinr
    plan.put(subband, users, job.found[1], verified(*job.found, backoffs[users]))
    return True


class _RungJob:
    """An `admission.Job`, for a band of one subband.

    `loading` comes close to the least power that any safe method needs, in far less time. So it
    goes first, to spare the rung what it cannot do itself, and to say who is to blame.

    Attributes:
        found: The last problem that was tried and its solution, if that has beams.
        late: Whether the time has run out.
    """

    def __init__(
        self,
        rung: Rung,
        band: Band,
        admitted: Flags,
        serials: Indices,
        deadline: float,
        first: bool,
    ) -> None:
        self.band, self.admitted, self.late = band, admitted, False
        self.found: tuple[Problem, Solution] | None = None
        robust = rung.name != "nominal"
        gaussian = band._replace(
            spread=robust * band.spread * np.sqrt(2 * band.unit_variance),
            modes=band.modes[:, : None if robust else 0].copy(),
        )
        self.lanes = LaneJob(gaussian, LOADING, admitted, np.ones(len(serials)))
        self.beams, self._whole = self.lanes.beams, band.problem()
        self._rung, self._serials, self._deadline, self._first = rung, serials, deadline, first

    def design(self, subbands: Indices | None = None) -> None:
        lanes, users, sinr = self.lanes, self.admitted[0].nonzero()[0], self.band.sinr
        lanes.band, self.found = lanes.band._replace(sinr=sinr), None
        lanes.design()
        W, _, powers, blame = self.beams
        hopeful = 0 < powers.sum() < _HOPEFUL * self.band.max_power
        W[:] = powers[:] = 0
        if hopeful:
            problem = self._whole._replace(sinr=sinr[0]).subset(users)
            serials = self._serials[users].tolist()
            solution = self._rung.solve(problem, serials, self._deadline, self._first)
            if solution is None:
                self.late, blame[:] = True, 0
            elif solution.W is not None:
                self.found, W[0][:, users] = (problem, solution), solution.W
                powers[0, users] = np.vecdot(solution.W.T, solution.W.T).real

    def meet_caps(self) -> bool:
        return is_complete(self)
