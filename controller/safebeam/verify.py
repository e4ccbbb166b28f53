"""The one gate between engines and callers. A solver's status is never the evidence."""

import numpy as np

from safebeam.arrays import Complexes, Reals
from safebeam.assessment import Assessment
from safebeam.problem import Problem


def outage(problem: Problem, W: Complexes) -> Reals:
    """Each user's outage: exact for Gaussian errors, and a proven bound for bounded ones."""
    return Assessment(problem, np.ascontiguousarray(W)).outage()


def within_caps(problem: Problem, W: Complexes) -> bool:
    powers = (W.real**2 + W.imag**2).sum(axis=1)
    return bool(powers.sum() <= problem.max_power and (powers <= problem.max_antenna_power).all())
