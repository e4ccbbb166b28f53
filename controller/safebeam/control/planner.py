"""From a request to beams, whatever happens: the objective's, else held, else best effort."""

import numpy as np

from safebeam.control.fallback import Fallback
from safebeam.control.latency import Clock, Deadlines
from safebeam.control.plan import Plan
from safebeam.control.power.ladder import Ladder
from safebeam.control.rate import MostRate
from safebeam.control.request import Request
from safebeam.design.antennas import Layout, LiveAntennas, may_have_dead
from safebeam.problem import Problem
from safebeam.solution import Solution


class Planner:
    """Old beams are promised again only for the least power, whose targets stay as they are.

    Attributes:
        kernels: The parts of the kernel cache that it needs.
    """

    def __init__(self, objective: Ladder | MostRate, clock: Clock, engine: str) -> None:
        self.kernels = *objective.kernels, "control"
        self._objective = objective
        self._fallback = Fallback(clock, engine)
        self._holds = isinstance(objective, Ladder)
        self._layout: Layout | None = None

    def prepare(self, samples: list[Request]) -> None:
        self._objective.prepare(samples)
        self._fallback.prepare(samples)

    def close(self) -> None:
        self._objective.close()

    def serve_all(
        self, problem: Problem, serials: list[int], deadlines: Deadlines
    ) -> Solution | None:
        """The method's verified beams for all users of a lone subband. If None, ask for `plan`."""
        if not isinstance(self._objective, Ladder) or may_have_dead(problem.max_antenna_power):
            return None
        solution = self._objective.serve_all(problem, serials, deadlines)
        if solution is None or solution.W is None:
            return None
        self._note_layout(Layout(subbands=1, antennas=len(solution.W)))
        self._fallback.keep(solution.W[None], solution.power, serials, holds=True)
        return solution

    def plan(self, request: Request, deadlines: Deadlines) -> Plan:
        """Beams within the caps, with their verified outage."""
        live = LiveAntennas(request.band)
        self._note_layout(live.layout)
        if live.band is request.band:
            return self._plan(request, deadlines)
        plan = self._plan(request._replace(band=live.band), deadlines)
        plan.W = live.beams(plan.W)
        if plan.solution is not None:
            plan.solution = live.solution(plan.solution)
        return plan

    def _note_layout(self, layout: Layout) -> None:
        if layout != self._layout:
            self._fallback.forget()
            self._layout = layout

    def _plan(self, request: Request, deadlines: Deadlines) -> Plan:
        plan = self._objective.plan(request, deadlines)
        if not plan.empty:
            power = float(np.add.reduce(plan.powers, axis=None))
            self._fallback.keep(plan.W, power, request.serials, self._holds)
            return plan
        fallen = self._fallback.hold(request, deadlines.safe)
        if fallen is None:
            fallen = self._fallback.best_effort(request, self._holds, deadlines.extra)
        fallen.hurried = plan.hurried
        return fallen
