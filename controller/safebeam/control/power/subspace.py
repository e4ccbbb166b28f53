"""`exact` in the span of the channels and of `loading`'s beams, which holds most of its gain.

Coloured errors otherwise leave the Newton engine every antenna as an unknown. The error along
orthonormal directions is known exactly, so outages there are those of the full beams.
"""

import math
from dataclasses import replace

import numpy as np

from safebeam.band import Band
from safebeam.design.loading.prices import INSIDE
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.problem import Problem
from safebeam.solution import Solution


def is_worthwhile(band: Band) -> bool:
    _, num_users, n = band.H.shape
    return not band.white and n > 2 * num_users and band.max_antenna_power[0] == math.inf


def narrowed(
    band: Band, subband: int, sinr: Reals, W: Complexes, max_power: float
) -> tuple[Problem, Complexes]:
    """A subband's problem in a basis that holds the beams `W`, and that basis, as columns."""
    band = band.only(subband)
    H = band.H[0]
    basis = np.asarray(np.linalg.qr(np.hstack([H.conj().T, W]))[0], np.complex128)
    narrow = band._replace(
        H=(H @ basis)[None],
        sinr=sinr[None],
        modes=band.modes @ basis,
        max_power=INSIDE * max_power,
        max_antenna_power=np.full(basis.shape[1], math.inf),
    )
    return narrow.problem(), basis


def widened(solution: Solution, basis: Complexes) -> Solution:
    assert solution.W is not None
    return replace(solution, W=basis @ solution.W, iterate=None)
