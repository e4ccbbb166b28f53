"""The order in which methods run.

The floor makes the whole band safe first: `soc`, or `loading` under `exact` and itself. Then, one
subband at a time and while there is time, the chosen method polishes those beams, or Method III if
the chosen one does not fit. `soc` serves fewer users than they can, so where it has left someone
out they admit users again. Bounded errors and `nominal` have no lanes, so their floor too goes
subband by subband.

Under the paper's methods a lone subband needs no floor while all of its users can be served. The
method goes first there, and leaves the floor enough time to follow.
"""

import math

from safebeam.band import Band
from safebeam.control.latency import Clock, Deadlines
from safebeam.control.plan import Plan, empty_plan
from safebeam.control.power import subspace
from safebeam.control.power.floor import Floor
from safebeam.control.power.rungs import Conic, Local, Rung
from safebeam.control.power.subband import Task, is_lowered, polish, readmit
from safebeam.control.power.worker import Worker
from safebeam.control.request import Request
from safebeam.design.newton.engine import MAX_UNKNOWNS
from safebeam.design.solver import Solver
from safebeam.methods.decomposition import SOC
from safebeam.methods.loading import LOADING
from safebeam.problem import Problem
from safebeam.solution import Solution


class Ladder:
    """The rungs for one method.

    Attributes:
        kernels: The parts of the kernel cache that every decision needs.
    """

    def __init__(self, method: str, engine: str, relax: bool, bounded: bool, clock: Clock) -> None:
        self._clock = clock
        self._worker = Worker()
        self._relax = relax
        chosen = Solver(method, engine, bounded)
        name = chosen.method.name
        self._loads = name in ("loading", "exact")
        floor = "loading" if self._loads else "soc"
        if name == "nominal":
            floor = name

        def rung(solver: Solver, second_opinion: Conic | None = None) -> Rung:
            if solver.engine == "conic":
                return Rung(Conic(solver, self._worker), clock)
            return Rung(Local(solver, clock), clock, second_opinion)

        conic = None
        if chosen.engine == "auto" and chosen.method.safe:
            conic = Conic(Solver(name, "conic", bounded), self._worker)
        self._rungs = [] if name == floor and engine != "conic" else [rung(chosen, conic)]
        if not (bounded or self._loads or name in ("decomposition", floor)):
            self._rungs.append(rung(Solver("decomposition", engine, bounded)))
        self._floor: Floor | None = None
        self._slow_floor: list[Rung] = []
        if not (bounded or name == "nominal"):
            self._floor = Floor(LOADING if self._loads else SOC, relax, clock)
        elif self._rungs:
            self._slow_floor = [rung(Solver(floor, "newton", bounded))]
        else:
            self._rungs = [rung(chosen, conic)]
        self._names = [*(each.name for each in self._rungs), floor]
        newton_over_soc = engine != "conic" and self._floor is not None and not self._loads
        self._may_lead = newton_over_soc and chosen.method.safe and bool(self._rungs)
        self._all_served = True  # by the last plan, whichever rung made it
        self._crowded = False  # whether the method itself could not serve all of its last subband
        self.kernels: tuple[str, ...] = (
            (*chosen.kernels, "lanes") if self._loads else chosen.kernels
        )

    def prepare(self, samples: list[Request]) -> None:
        if self._floor:
            self._floor.prepare(samples)
        for rung in (*self._rungs, *self._slow_floor):
            rung.engine.prepare([request.band.problem() for request in samples])

    def close(self) -> None:
        self._worker.close()

    def serve_all(
        self, problem: Problem, serials: list[int], deadlines: Deadlines
    ) -> Solution | None:
        """The method's safe beams for a lone subband, unless it is likely to be overloaded."""
        if not self._method_leads(problem):
            return None
        deadline = deadlines.safe
        if deadline < math.inf:
            deadline = self._leading_deadline(problem, deadlines)
        solution = self._rungs[0].solve(problem, serials, deadline, first=True)
        if solution is not None and solution.safe:
            return solution
        self._all_served = False
        self._crowded = solution is not None
        return None

    def plan(self, request: Request, deadlines: Deadlines) -> Plan:
        """Without a deadline it never reads the clock."""
        band = request.band
        hurried = deadlines.safe < math.inf
        if hurried and len(band.H) == 1 and self._method_leads(band):
            first = self._method_first(request, deadlines)
            if first is not None:
                return first
        plan = self._floor_first(request, deadlines)
        self._all_served = plan.sinr is None and bool(plan.powers[request.eligible].all())
        self._crowded &= not self._all_served
        return plan

    def _method_leads(self, work: Problem | Band) -> bool:
        """Whether the method should go before the floor, on a lone subband."""
        return self._may_lead and self._all_served and not _is_too_large(work)

    def _method_first(self, request: Request, deadlines: Deadlines) -> Plan | None:
        """None unless it serves every user of a lone subband."""
        band = request.band
        users = request.eligible[0].nonzero()[0]
        if not len(users):
            return None
        deadline = self._leading_deadline(band, deadlines)
        rung = self._rungs[0]
        plan = empty_plan(band, rung.name)
        found = polish(Task(plan, request, 0, rung, deadline), band.problem(), users, guided=False)
        return plan if found else None

    def _leading_deadline(self, work: Problem | Band, deadlines: Deadlines) -> float:
        """For a method that goes first, and must leave the floor enough time to follow."""
        assert self._floor is not None
        return min(deadlines.extra, deadlines.safe - self._floor.usual_seconds(work))

    def _floor_first(self, request: Request, deadlines: Deadlines) -> Plan:
        band = request.band
        hurried = deadlines.safe < math.inf
        alone = not self._rungs or _is_too_large(band)  # the floor, that is
        if self._floor and (hurried or alone or self._loads or len(band.H) > 1):
            began = self._clock() if hurried else 0.0
            plan = self._floor.design(request, deadlines.safe)
            if alone or not plan.rung:
                return plan
            if hurried and not plan.empty:  # no rung is quicker at a subband than the floor was
                now = self._clock()
                if now + (now - began) / len(band.H) > deadlines.extra:
                    deadlines = deadlines._replace(extra=now)
        else:
            plan = empty_plan(band, self._names[-1])
        if hurried and self._slow_floor:
            self._improve(plan, request, self._slow_floor, deadlines.safe)
        has_floor = self._floor is not None or bool(self._slow_floor)
        self._improve(plan, request, self._rungs, deadlines.extra if has_floor else deadlines.safe)
        return plan

    def _improve(self, plan: Plan, request: Request, rungs: list[Rung], deadline: float) -> None:
        """Each subband in turn, by the first of `rungs` for which there is time."""
        narrow = self._loads and subspace.is_worthwhile(request.band)
        shared = None if narrow else request.band.problem()
        lowest = 0
        for subband in range(len(plan.W)):
            name = None
            if deadline == math.inf or self._clock() < deadline or plan.empty:
                for rung in rungs:
                    name = self._serve(Task(plan, request, subband, rung, deadline), shared)
                    if name is not None:
                        break
            if name is None:
                plan.hurried |= not plan.powers[subband:].any(axis=1).all()
                return
            lowest = max(lowest, self._names.index(name) if name else 0)
        plan.rung = self._names[lowest]

    def _serve(self, task: Task, shared: Problem | None) -> str | None:
        """The rung that the subband's beams now come from, if any; None if there is no time."""
        plan = task.plan
        subband = task.subband
        held = plan.powers[subband].nonzero()[0]
        users = held if self._loads else task.request.eligible[subband].nonzero()[0]
        before = plan.rung if len(held) else ""
        if not len(users):
            return before
        short = not self._loads and (len(held) < len(users) or is_lowered(task))
        if not (short and (len(held) or self._crowded)):
            found = polish(task, shared, users, guided=self._loads)
            short = short and found is False
        if short:
            found = readmit(task, self._relax)
            self._crowded = is_lowered(task) or not plan.powers[subband, users].all()
        if found is None:
            return None
        return task.rung.name if found else before


def _is_too_large(work: Problem | Band) -> bool:
    """A learned error's colour can take a problem past the Newton engine's size."""
    num_users, num_antennas = work.H.shape[-2:]
    return not work.white and 2 * num_users * num_antennas > MAX_UNKNOWNS
