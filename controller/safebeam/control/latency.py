"""Measured tail latency, by problem shape, and when to measure a slow rung again."""

import math
from collections import deque

from safebeam.problem import Problem

Shape = tuple[int, bool]

_SAMPLES = 48
_TAIL = 0.9  # a higher quantile would let a few stalls of the machine disable a rung
_SAFETY = 1.15
_SOON, _SELDOM = 16, 1024  # refusals between retries


def shape_of(problem: Problem) -> Shape:
    return len(problem.H), problem.white


class Latency:
    """The recent costs of one piece of work, in seconds."""

    def __init__(self) -> None:
        self._samples: dict[Shape, deque[float]] = {}
        self._tails: dict[Shape, float] = {}
        self._refusals = 0
        self._patience = _SOON

    def knows(self, shape: Shape) -> bool:
        return shape in self._tails

    def tail(self, shape: Shape) -> float:
        """A shape not yet measured costs what the others imply, if cost grows as users cubed."""
        tail = self._tails.get(shape)
        if tail is not None:
            return tail
        implied = (
            cost * max(1.0, shape[0] / users) ** 3 * (2 if white > shape[1] else 1)
            for (users, white), cost in self._tails.items()
        )
        return min(implied, default=math.inf)

    def record(self, shape: Shape, seconds: float, retried: bool = False) -> None:
        """A retry drops the older samples, which are what kept the work from running."""
        if retried or shape not in self._samples:
            self._samples[shape] = deque(maxlen=_SAMPLES)
        samples = self._samples[shape]
        samples.append(seconds)
        self._tails[shape] = _SAFETY * sorted(samples)[int(_TAIL * (len(samples) - 0.5))]
        if not retried:
            self._refusals, self._patience = 0, _SOON

    def refuse(self, shape: Shape, affordable: float) -> bool:
        """Note that the tail exceeds `affordable`, and say whether to retry all the same.

        Retries come soon if the work has fitted before, else seldom, and ever less often.
        """
        self._refusals += 1
        if self._refusals < self._patience or affordable <= 0:
            return False
        if self._refusals < _SELDOM and min(self._samples.get(shape, [math.inf])) > affordable:
            return False
        self._refusals, self._patience = 0, min(4 * self._patience, _SELDOM)
        return True
