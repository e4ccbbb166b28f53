"""The one gate between engines and callers. A solver's status is never the evidence."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.methods.assessment import Assessment
from safebeam.methods.base import Method
from safebeam.methods.socp import outage_bound
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2
from safebeam.problem import Problem

_HEADROOM = 1 + 1e-8  # for rounding in the margins, and in whoever computes the SINR later
# Of a cap, which the Newton and conic engines stay within, so that `verify` has room to scale up.
CAP_SHARE = 1 - 1e-6


class Verified(NamedTuple):
    W: Complexes
    power: float
    outage: Reals
    safe: bool  # every outage is within its target; only an unsafe method can pass without


def outage(problem: Problem, W: Complexes) -> Reals:
    """Each user's outage: exact for Gaussian errors, and a proven bound for bounded ones."""
    return _tightened(problem, W, Assessment(problem, np.ascontiguousarray(W)).outage())


def within_caps(problem: Problem, W: Complexes) -> bool:
    return (
        _power_within(np.ascontiguousarray(W), problem.max_power, problem.max_antenna_power)
        < math.inf
    )


def verify(problem: Problem, method: Method, W: Complexes) -> Verified | None:
    """`W`, scaled until its weakest margin just holds; None if no scale within the limits does.

    Margins are homogeneous, so the scaling is exact.
    """
    beams = Assessment(problem, np.ascontiguousarray(W))
    margins = method.margins(beams, method.constants_for(problem))
    gain, scaled, power = _scale(beams.W, margins, problem.max_power, problem.max_antenna_power)
    if power == math.inf:
        return None
    outages = _tightened(problem, scaled, beams.outage(gain))
    safe = all((outages <= problem.outage).tolist())
    return Verified(scaled, power, outages, safe) if safe or not method.safe else None


def _tightened(problem: Problem, W: Complexes, outages: Reals) -> Reals:
    """Where Method IV's bound cannot keep a promise, try that of `socp` too."""
    if problem.bounded and (outages > problem.outage).any():
        return np.fmin(outages, outage_bound(problem, W))
    return outages


@kernel
def _scale(
    W: Complexes, margins: Reals, max_power: float, caps: Reals
) -> tuple[float, Complexes, float]:
    gain = 0.0
    for margin in margins:
        gain = max(gain, _HEADROOM / margin if 0 < margin < math.inf else math.inf)
    scaled, amplitude = np.empty_like(W), math.sqrt(gain)
    for a in range(len(W)):
        for k in range(W.shape[1]):
            scaled[a, k] = amplitude * W[a, k]
    return gain, scaled, _power_within(scaled, max_power, caps)


@kernel
def _power_within(W: Complexes, max_power: float, caps: Reals) -> float:
    """The total power; infinite if it is not a number or breaks a limit."""
    total = 0.0
    for a in range(len(W)):
        antenna = 0.0
        for k in range(W.shape[1]):
            antenna += abs2(W[a, k])
        total += antenna if antenna <= caps[a] else math.inf
    return total if total <= max_power else math.inf
