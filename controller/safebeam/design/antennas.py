"""Designing without dead antennas, whose caps no engine could otherwise price."""

import math
from dataclasses import replace

import numpy as np

from safebeam.band import Band
from safebeam.numerics.arrays import Complexes, Flags
from safebeam.solution import Solution, unproven

_LOW = 1e-3  # of the highest cap; an antenna with more is never dead
_USELESS = 1e-4  # of the lowest SINR target; leaving out one that reaches no more costs under 2%


def live_antennas(band: Band) -> Flags | None:
    """None if all are."""
    caps = band.max_antenna_power
    if caps[0] == math.inf or min(listed := caps.tolist()) >= _LOW * max(listed):
        return None
    gains = (np.abs(band.H) ** 2 / band.noise[:, None]).max(axis=(0, 1), initial=0.0)
    useful = caps * gains > _USELESS * band.sinr.min(initial=math.inf)
    live: Flags = useful | (caps >= _LOW * max(listed))
    return None if live.all() else live


def on_antennas(band: Band, live: Flags) -> Band:
    return band._replace(
        H=np.ascontiguousarray(band.H[..., live]),
        modes=np.ascontiguousarray(band.modes[..., live]),
        max_antenna_power=band.max_antenna_power[live],
    )


def with_dead_rows(W: Complexes, live: Flags) -> Complexes:
    whole = np.zeros((*W.shape[:-2], len(live), W.shape[-1]), np.complex128)
    whole[..., live, :] = W
    return whole


def for_all_antennas(solution: Solution, band: Band, live: Flags) -> Solution:
    """A `solution` on the `live` antennas. Its proofs hold only if the rest have no power."""
    W = None if solution.W is None else with_dead_rows(solution.W, live)
    solution = replace(solution, W=W, relaxation=None, iterate=None)
    return unproven(solution) if band.max_antenna_power[~live].any() else solution
