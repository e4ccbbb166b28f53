"""From a forecast band to beams, whatever happens: the objective's, else held, else best effort."""

import numpy as np

from safebeam.band import Band
from safebeam.control.deadline.latency import Clock
from safebeam.control.fallback import Fallback
from safebeam.control.objectives import Objective, Request
from safebeam.control.plan import Plan
from safebeam.design.antennas import for_all_antennas, live_antennas, on_antennas, with_dead_rows
from safebeam.numerics import kernel_cache
from safebeam.numerics.arrays import Indices, Reals


class Planner:
    """If it `holds`, old beams may be promised again, at the spec's targets."""

    def __init__(self, objective: Objective, holds: bool, clock: Clock) -> None:
        self.rungs = objective.names
        self._objective, self._holds, self._fallback = objective, holds, Fallback(clock)
        self._live = b""  # the antennas of the last plan, if some were dead

    def compile(self) -> None:
        kernel_cache.fill(*dict.fromkeys((*self._objective.kernels, "control", "lanes")))

    def prepare(self, samples: list[Band]) -> None:
        self.compile()
        self._objective.prepare(samples)
        self._fallback.prepare(samples)

    def move(self, rows: Indices) -> None:
        """Follow each user from its row in the last step; -1 is a new one."""
        self._objective.move(rows)
        self._fallback.move(rows)

    def forget(self, num_users: int) -> None:
        self._fallback.held = None
        self._objective.move(np.full(num_users, -1))

    def close(self) -> None:
        self._objective.close()

    def plan(self, request: Request, noise: Reals) -> Plan:
        """`noise` is the stated variance of each user's estimates."""
        band = request.band
        live = live_antennas(band)
        if (pattern := b"" if live is None else live.tobytes()) != self._live:
            self._live = pattern
            self.forget(len(noise))
        if live is None:
            return self._plan(request, noise)
        plan = self._plan(request._replace(band=on_antennas(band, live)), noise)
        plan.W = with_dead_rows(plan.W, live)
        plan.solution = plan.solution and for_all_antennas(plan.solution, band, live)
        return plan

    def _plan(self, request: Request, noise: Reals) -> Plan:
        plan = self._objective.plan(request)
        if not plan.empty:
            self._fallback.keep(plan)
            return plan
        band, eligible, deadlines = request.band, request.eligible, request.deadlines
        if self._holds:
            fallen = self._fallback.hold(band, eligible, deadlines.safe)
        else:
            fallen, eligible = None, np.zeros_like(eligible)
        fallen = fallen or self._fallback.best_effort(band, eligible, noise, deadlines.extra)
        fallen.hurried = plan.hurried
        return fallen
