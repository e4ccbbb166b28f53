"""The last two rungs: the previous beams if they still verify, then best effort."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from safebeam.control.best_effort import PowerLoading, plain_beams
from safebeam.control.deadline.latency import Latency, shape_of
from safebeam.control.deadline.rungs import Clock
from safebeam.design.verify import outage, within_caps
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, carry
from safebeam.problem import Problem

_EVEN_ODDS = 0.35  # a target this loose can be met with the mean SINR below its own
_SETUP_S = 5e-3  # a QP of a new size is set up only with this much time in hand


class Beams(NamedTuple):
    rung: str
    W: Complexes
    served: Flags
    outage: Reals

    def without_luck(self, problem: Problem, sinr: Reals) -> "Beams":
        """Withdraw each promise that would fail if `problem.H` were exactly right.

        Such a promise counts on the error to carry the signal, so a learned variance, which errs
        on the high side, would flatter it.
        """
        received = np.abs(problem.H @ self.W) ** 2
        signal = received.diagonal()
        needed = sinr * (received.sum(axis=1) - signal + problem.noise)
        lucky = self.served & (signal < needed * (1 - 1e-6)) & (problem.outage < _EVEN_ODDS)
        if not any(lucky.tolist()):
            return self
        return self._replace(served=self.served & ~lucky, outage=np.where(lucky, 1.0, self.outage))


class Fallback:
    def __init__(self, clock: Clock) -> None:
        self.held: Complexes | None = None  # the last beams that a method made
        self._clock = clock
        self._loadings = lru_cache(maxsize=64)(PowerLoading)
        self._checking, self._loading = Latency(), Latency()

    def prepare(self, samples: list[Problem]) -> None:
        for problem in samples:
            W = plain_beams(problem)
            self._loadings(*problem.H.shape).beams(problem)
            within_caps(problem, W)
            for _ in range(3):
                self._outage(problem, self._load(problem))

    def move(self, rows: Indices) -> None:
        if self.held is not None:
            self.held = np.ascontiguousarray(carry(self.held.T, rows).T)

    def hold(self, problem: Problem, known: Flags | None, deadline: float) -> Beams | None:
        """The held beams, if they keep the promise for at least one of the `known` users.

        They go unchecked only where checking them is what would make the step late.
        """
        if 0 < deadline - self._clock() < self._checking.tail(shape_of(problem)) < math.inf:
            return None
        if self.held is None or not within_caps(problem, self.held):
            return None
        outages = self._outage(problem, self.held)
        served = outages <= problem.outage
        if known is not None:
            served &= known
            outages[~known] = 1
        return Beams("held", self.held.copy(), served, outages) if served.any() else None

    def best_effort(self, problem: Problem, known: Flags | None, deadline: float) -> Beams:
        shape, seconds = shape_of(problem), deadline - self._clock()
        needed = self._loading.tail(shape) if self._loading.knows(shape) else _SETUP_S
        if needed <= seconds or self._loading.refuse(shape, seconds):
            W = self._load(problem, retried=needed > seconds)
        else:
            W = plain_beams(problem)
        outages = np.ones(len(problem.H))
        if known is None and self._checking.tail(shape) <= deadline - self._clock():
            outages = self._outage(problem, W)
        return Beams("best-effort", W, np.zeros(len(outages), np.bool_), outages)

    def _load(self, problem: Problem, retried: bool = False) -> Complexes:
        loading = self._loadings(*problem.H.shape)
        began = self._clock()
        W = loading.beams(problem)
        self._loading.record(shape_of(problem), self._clock() - began, retried)
        return W

    def _outage(self, problem: Problem, W: Complexes) -> Reals:
        began = self._clock()
        outages = outage(problem, W)
        self._checking.record(shape_of(problem), self._clock() - began)
        return outages
