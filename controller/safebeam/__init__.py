"""Downlink beams that keep each user's outage probability under a limit.

The signal model is ``y = H @ W @ s + n``, with ``H`` (users, antennas) and ``W`` (antennas, users).
Names load on first use, so that a command such as `safebeam health` starts without the solvers.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from safebeam.api import outage_probability, solve, solve_batch
    from safebeam.control import Controller, Decision
    from safebeam.forecast.ageing import Ageing
    from safebeam.solution import Reason, Solution, Status
    from safebeam.spec import BoundedError, GaussianError, MeasurementNoise, Spec

__all__ = [
    "Ageing",
    "BoundedError",
    "Controller",
    "Decision",
    "GaussianError",
    "MeasurementNoise",
    "Reason",
    "Solution",
    "Spec",
    "Status",
    "outage_probability",
    "solve",
    "solve_batch",
]

_HOMES = ("spec", "solution", "forecast.ageing", "api", "control")  # the lightest first


def __getattr__(name: str) -> object:
    for home in _HOMES if name in __all__ else ():
        if name in (names := vars(import_module(f"safebeam.{home}"))):
            return globals().setdefault(name, names[name])
    raise AttributeError(f"module 'safebeam' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
