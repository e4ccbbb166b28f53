"""Power limits. Those on single antennas become prices on each antenna's power.

Antenna a's power costs ``1 + ν_a``, where ν is the limits' multiplier. Each step chooses the prices
under which its linear model just keeps the limits.
"""

import math
from typing import NamedTuple

import numpy as np

from safebeam.design.newton.point import Point, antenna_powers
from safebeam.design.verify import CAP_SHARE
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import substitute
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import inner

_SWEEPS = 100
_GROWTH = 2.0  # a price grows by at most this many times itself in a step


class Limits(NamedTuple):
    """The limits on power, in the frame's units, and on the search."""

    max_power: float  # no more than the sum of the antennas' limits
    max_antenna_power: Reals  # (n,)
    enough: float  # a lower bound that would answer the caller's question
    max_iterations: int


@kernel
def power_within(point: Point, limits: Limits) -> float:
    """The power at which the point's beams meet the targets; infinite if that breaks a limit."""
    if not point.level > 0:
        return math.inf
    total, allowed = 0.0, point.level * CAP_SHARE
    for a, power in enumerate(antenna_powers(point.beams)):
        total += power if power <= allowed * limits.max_antenna_power[a] else math.inf
    return total / point.level if total <= allowed * limits.max_power else math.inf


@kernel
def price_worst_antenna(point: Point, limits: Limits, prices: Reals) -> None:
    """Fixed directions cannot spare an antenna, so one over its limit proves infeasibility."""
    caps, worst, chosen = limits.max_antenna_power, point.plan.level, -1
    for a, power in enumerate(antenna_powers(point.beams)):
        if power > worst * caps[a] > 0:
            worst, chosen = power / caps[a], a
    if chosen >= 0:
        prices[chosen] = 1e6


@kernel
def reprice(
    factor: Reals, point: Point, rise: Complexes, caps: Reals, prices: Reals, step: Complexes
) -> bool:
    """Update `prices` and `step`, which `newton_step` found along with `factor` and `rise`;
    say whether any limit binds.

    With e_a for t/2 times the gradient of antenna a's power at the targets, raising prices by δ
    changes the step by ``-t H⁻¹ Σ δ_a e_a``. Projected Gauss-Seidel finds the δ.
    """
    beams, level = point.beams, point.plan.level
    num_users, n = beams.shape
    powers = antenna_powers(beams)
    slopes, responses = (
        np.empty((n, num_users * n), np.complex128),
        np.empty((n, num_users * n), np.complex128),
    )
    over, worst, rent = np.empty(n), 0.0, 0.0
    for a in range(n):
        for k in range(num_users):
            for b in range(n):
                common = prices[b] * beams[k, b] + rise[k, b] * (1 / level)
                responses[a, k * n + b] = slopes[a, k * n + b] = (a == b) * beams[k, b] - powers[
                    a
                ] * common
        over[a] = powers[a] + 2 * inner(slopes[a], step.ravel()).real - level * caps[a]
        worst = max(worst, powers[a] / (level * caps[a]) - 1)
        rent += (prices[a] - 1) * powers[a]
    # Aim inside the limits by more than the model's error, but by little enough to stay optimal.
    inside = 3e-5 * (1 - rent) + min(0.1 * worst, 0.02)
    binding = rent > 0
    for a in range(n):
        over[a] += inside * level * caps[a]
        binding |= over[a] > 0
    if not binding:
        return False
    effects, raised = np.empty((n, n)), np.zeros(n)
    for a in range(n):
        substitute(factor, responses[a].view(np.float64))
        for b in range(n):
            effects[a, b] = 2 * level * inner(responses[a], slopes[b]).real
    for _ in range(_SWEEPS):
        for a in range(n):
            wanted = raised[a] + over[a] / (effects[a, a] + 1e-9 * powers[a] / prices[a] + 1e-300)
            change = (
                min(max(wanted, 1 - prices[a], -0.7 * prices[a]), _GROWTH * prices[a]) - raised[a]
            )
            raised[a] += change
            for b in range(n):
                over[b] -= effects[a, b] * change
    for a in range(n):
        prices[a] += raised[a]
        for k in range(num_users):
            for b in range(n):
                step[k, b] -= (level * raised[a]) * responses[a, k * n + b]
    return True
