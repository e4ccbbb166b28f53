"""The last two rungs: the previous beams if they still verify, then best effort."""

import math

import numpy as np

from safebeam.band import Band
from safebeam.control.best_effort import closest_beams, plain_beams
from safebeam.control.deadline.latency import Clock, Latency, shape_of
from safebeam.control.plan import Plan
from safebeam.design.loading.engine import antenna_powers, outage_bounds
from safebeam.design.loading.workspace import Beams
from safebeam.design.verify import outage
from safebeam.forecast.loudness import without_noise
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, carry

HELD, BEST_EFFORT = "held", "best-effort"

_LAVISH = 2.0  # times the usual power of promised beams, which best effort never passes
_MEMORY = 16  # steps


class Fallback:
    def __init__(self, clock: Clock) -> None:
        self.held: Complexes | None = None  # the last beams that a method made
        self._usual_power = 0.0  # of such beams
        self._clock = clock
        self._checking, self._optimising = Latency(), Latency()

    def prepare(self, samples: list[Band]) -> None:
        for band in samples:
            for run in range(3):
                self._outage(band, self._beams(band, True, retried=run == 1), retried=run == 1)

    def move(self, rows: Indices) -> None:
        if self.held is not None:
            self.held = np.ascontiguousarray(carry(self.held.T, rows).T)

    def keep(self, plan: Plan) -> None:
        self.held, power = plan.W.copy(), plan.power
        usual = self._usual_power or power
        self._usual_power = usual + (min(power, 4 * usual) - usual) / _MEMORY

    def hold(self, band: Band, eligible: Flags, deadline: float) -> Plan | None:
        """The held beams, if they keep a promise to at least one `eligible` user.

        They go unchecked only where checking them is what would make the step late.
        """
        if 0 < deadline - self._clock() < self._checking.tail(shape_of(band)) < math.inf:
            return None
        if self.held is None or not eligible.any():
            return None
        loads = antenna_powers(self.held, together=True)
        if loads.sum() > band.max_power or (loads > band.max_antenna_power).any():
            return None
        outages = np.where(eligible, self._outage(band, self.held), 1.0)
        return (
            _plan(band, HELD, self.held.copy(), outages) if (outages <= band.outage).any() else None
        )

    def best_effort(self, band: Band, eligible: Flags, noise: Reals, deadline: float) -> Plan:
        """Rows that the estimates' `noise` could explain get no beam."""
        most = min(band.max_power, _LAVISH * self._usual_power or math.inf)
        modest = band._replace(H=without_noise(band.H, noise), max_power=most)
        shape, seconds = shape_of(band), deadline - self._clock()
        needed = self._optimising.tail(shape)
        optimise = needed <= seconds or self._optimising.refuse(shape, seconds)
        W, outages = self._beams(modest, optimise, needed > seconds), np.ones(band.sinr.shape)
        if eligible.all() and self._checking.tail(shape) <= deadline - self._clock():
            outages = self._outage(band, W)
        return _plan(band, BEST_EFFORT, W, outages)

    def _beams(self, band: Band, optimise: bool, retried: bool) -> Complexes:
        """The subbands of a band share the caps evenly, and are too many to optimise each."""
        count = len(band.H)
        share = band._replace(
            modes=band.modes[:, :0],
            max_power=band.max_power / count,
            max_antenna_power=band.max_antenna_power / count,
        ).problem()
        if count > 1 or not optimise:
            return plain_beams(share, band.H)
        began = self._clock()
        W = closest_beams(share)
        self._optimising.record(shape_of(band), self._clock() - began, retried)
        return W[None]

    def _outage(self, band: Band, W: Complexes, retried: bool = False) -> Reals:
        began = self._clock()
        if band.bounded:
            outages = np.array([outage(band.problem(s), beams) for s, beams in enumerate(W)])
        else:
            outages = outage_bounds(band, W)
        self._checking.record(shape_of(band), self._clock() - began, retried)
        return outages


def _plan(band: Band, rung: str, W: Complexes, outages: Reals) -> Plan:
    powers = np.vecdot(W.mT, W.mT).real
    return Plan(band, Beams(W, outages, powers, powers), rung)
