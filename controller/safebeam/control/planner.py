"""From a request to beams, whatever happens: the objective's, else held, else best effort."""

from safebeam.control.fallback import Fallback
from safebeam.control.latency import Clock, Deadlines
from safebeam.control.plan import Plan
from safebeam.control.power.ladder import Ladder
from safebeam.control.rate import MostRate
from safebeam.control.request import Request
from safebeam.design.antennas import for_all_antennas, live_antennas, on_antennas, with_dead_rows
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
        self._layout: tuple[int, int, bytes] | None = None  # subbands, antennas and the live ones

    def prepare(self, samples: list[Request]) -> None:
        self._objective.prepare(samples)
        self._fallback.prepare(samples)

    def close(self) -> None:
        self._objective.close()

    def plan(self, request: Request, serials: Indices, noise: Reals, deadlines: Deadlines) -> Plan:
        """For the users with these `serials`, whose estimates have this stated `noise`."""
        band = request.band
        live = live_antennas(band)
        layout = len(band.H), band.H.shape[2], b"" if live is None else live.tobytes()
        if layout != self._layout:
            self._layout = layout
            self._fallback.forget()
        if live is None:
            return self._plan(request, serials, noise, deadlines)
        plan = self._plan(request._replace(band=on_antennas(band, live)), serials, noise, deadlines)
        plan.W = with_dead_rows(plan.W, live)
        plan.solution = plan.solution and for_all_antennas(plan.solution, band, live)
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
