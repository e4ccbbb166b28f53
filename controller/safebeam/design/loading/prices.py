"""Caps on antennas, met by making the power of those that are over them dearer."""

import math

import numpy as np

from safebeam.band import Band
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.linalg import abs2, energy_of

EQUAL = np.zeros(0)
INSIDE = 1 - 1e-9  # of a cap, which leaves room for rounding in whoever sums the powers

_STEP = 0.7  # the exponent on an antenna's excess; its power falls as about the price's square
_DEAREST = 1e6


@lean_kernel
def _add_loads(W: Complexes, loads: Reals) -> None:
    for s in range(len(W)):
        for a in range(len(loads)):
            loads[a] += energy_of(W[s, a])


def antenna_loads(W: Complexes) -> Reals:
    """Each antenna's power, over the whole band."""
    loads = np.zeros(W.shape[1])
    _add_loads(W, loads)
    return loads


@lean_kernel
def _add_powers(W: Complexes, powers: Reals) -> None:
    for s in range(len(W)):
        for a in range(W.shape[1]):
            for k in range(W.shape[2]):
                powers[s, k] += abs2(W[s, a, k])


def beam_powers(W: Complexes) -> Reals:
    """(subbands, users)."""
    powers = np.zeros((len(W), W.shape[2]))
    _add_powers(W, powers)
    return powers


def fullness(band: Band, loads: Reals) -> float:
    """The largest share of any cap that these `loads` take."""
    antennas = np.maximum.reduce(loads / band.max_antenna_power)
    return float(max(antennas, np.add.reduce(loads) / band.max_power))


def repriced(prices: Reals, shares: Reals) -> Reals:
    """For antennas that take these `shares` of what they should. None falls below the cheapest."""
    lowest = np.minimum.reduce(prices) if len(prices) else 1.0
    raised = (prices if len(prices) else 1.0) * np.maximum(shares, 0.25) ** _STEP
    raised = np.minimum(np.maximum(raised, lowest), _DEAREST * lowest)
    if not lowest < np.maximum.reduce(raised) < math.inf:
        return EQUAL
    scaled: Reals = raised * np.add.reduce(1 / raised) / len(raised)  # so gains keep their scale
    return scaled
