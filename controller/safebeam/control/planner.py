"""From a request to beams, whatever happens: the objective's, else held, else best effort."""

from safebeam.control.fallback import Fallback
from safebeam.control.latency import Clock, Deadlines
from safebeam.control.plan import Plan
from safebeam.control.power.ladder import Ladder
from safebeam.control.rate import MostRate
from safebeam.control.request import Request
from safebeam.design.antennas import LiveAntennas
from safebeam.numerics.arrays import Indices, Reals


class Planner:
    """Old beams are promised again only for the least power, whose targets stay as they are.

    Attributes:
        kernels: The parts of the kernel cache that it needs.
    """

    def __init__(self, objective: Ladder | MostRate, clock: Clock, engine: str) -> None:
        self.kernels = *objective.kernels, "control"
        self._objective, self._fallback = objective, Fallback(clock, engine)
        self._holds = isinstance(objective, Ladder)
        self._layout: tuple[int, int, bytes] | None = None

    def prepare(self, samples: list[Request]) -> None:
        self._objective.prepare(samples)
        self._fallback.prepare(samples)

    def close(self) -> None:
        self._objective.close()

    def plan(self, request: Request, serials: Indices, noise: Reals, deadlines: Deadlines) -> Plan:
        """For the users with these `serials`, whose estimates have this stated `noise`."""
        live = LiveAntennas(request.band)
        if live.layout != self._layout:
            self._layout = live.layout
            self._fallback.forget()
        if live.band is request.band:
            return self._plan(request, serials, noise, deadlines)
        plan = self._plan(request._replace(band=live.band), serials, noise, deadlines)
        plan.W, plan.solution = live.beams(plan.W), plan.solution and live.solution(plan.solution)
        return plan

    def _plan(self, request: Request, serials: Indices, noise: Reals, deadlines: Deadlines) -> Plan:
        plan, fallback = self._objective.plan(request, serials, deadlines), self._fallback
        if not plan.empty:
            fallback.keep(plan, serials, self._holds)
            return plan
        fallen = fallback.hold(request, serials, deadlines.safe)
        fallen = fallen or fallback.best_effort(request, noise, self._holds, deadlines.extra)
        fallen.hurried = plan.hurried
        return fallen
