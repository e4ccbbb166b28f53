"""The outer loop: outage reports scale each user's error until its outage meets the target."""

import numpy as np
from numpy.typing import ArrayLike

from safebeam.numerics.arrays import Flags, Indices, Reals, carry, finite_reals
from safebeam.problem import Problem

_AIM = 0.95  # of the allowed outage; the rest pays for users who wait
_STEP = 0.1  # in the log of the variance, for each outage beyond the aim
_LOWEST, _HIGHEST = -np.log(10), np.log(1e12)
_SEED = 1e-5  # a raised margin adds this share of the channel's power, so that zero error can grow


def checked_counts(name: str, value: ArrayLike, num_users: int) -> Reals:
    counts = np.atleast_1d(finite_reals(name, value))
    if len(counts) != num_users:
        raise ValueError(f"{name} has {len(counts)} values, but user_ids has {num_users}")
    if (counts < 0).any():
        raise ValueError(f"{name} must be zero or positive, not {counts.min():g}")
    return counts


class Margins:
    """The log of a factor on each user's error variance."""

    def __init__(self) -> None:
        self._level = np.zeros(0)
        self._target = np.zeros(0)

    def move(self, rows: Indices) -> None:
        self._level, self._target = carry(self._level, rows), carry(self._target, rows)

    def apply(self, problem: Problem) -> Problem:
        self._target = problem.outage
        factor = np.exp(self._level)
        variance = factor * problem.spread**2
        if problem.white:
            power = np.vecdot(problem.H, problem.H).real / problem.H.shape[1]
            variance += _SEED * np.maximum(factor - 1, 0) * power
        return problem._replace(spread=np.sqrt(variance))

    def report(self, rows: Indices, promised: Reals, outages: Reals) -> None:
        """A long report moves the level by less than one, so that it cannot overshoot far."""
        allowed = _AIM * self._target[rows] * promised
        change = _STEP * (outages - allowed) / np.maximum(1, _STEP * (outages + allowed))
        self._level[rows] = np.clip(self._level[rows] + change, _LOWEST, _HIGHEST)

    def wait(self, unserved: Flags) -> None:
        """A user without a promise gets no reports, so its raised margin must fall by itself."""
        self._level -= (unserved & (self._level > 0)) * (_STEP * (1 - _AIM)) * self._target
