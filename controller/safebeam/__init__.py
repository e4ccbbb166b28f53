"""Least-power downlink beams that keep each user's outage probability under a limit.

The signal model is ``y = H @ W @ s + n``, with ``H`` (users, antennas) and ``W`` (antennas, users).
"""

from safebeam.api import outage_probability, solve
from safebeam.control import Controller, Decision
from safebeam.design.batch import solve_batch
from safebeam.forecast.ageing import Ageing
from safebeam.solution import Solution, Status
from safebeam.spec import BoundedError, GaussianError, Spec

__all__ = [
    "Ageing",
    "BoundedError",
    "Controller",
    "Decision",
    "GaussianError",
    "Solution",
    "Spec",
    "Status",
    "outage_probability",
    "solve",
    "solve_batch",
]
