"""The lane engine's designs as `Solution`s, for channels that each have the whole of the caps."""

import math

import numpy as np

from safebeam.band import Band
from safebeam.design.loading.engine import LaneJob
from safebeam.design.loading.prices import INSIDE
from safebeam.methods.base import Method
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.solution import Solution, Status

ENGINE = "lanes"


def solve_each(band: Band, method: Method) -> list[Solution]:
    """Channels that need a floor of their own, for their errors or their caps, go one by one."""
    if len(band.H) > 1 and not band.white:
        return [_solve_alone(band, method, s) for s in range(len(band.H))]
    job = LaneJob(band, method, np.ones(band.sinr.shape, np.bool_), np.ones(len(band.noise)))
    job.design()
    if len(band.H) == 1:
        job.meet_caps()
    W, outage, powers, _ = job.beams
    loads, totals = np.vecdot(W, W).real, powers.sum(axis=1)
    found = powers.all(axis=1) & (totals <= INSIDE * band.max_power)
    over = (loads > INSIDE * band.max_antenna_power).any(axis=1)
    missing = Solution(Status.NOT_FOUND, None, math.inf, 0.0, None, ENGINE, method.name)
    each = zip((found & ~over).tolist(), W, totals.tolist(), outage, strict=True)
    solutions = [feasible(method.name, *design) if fits else missing for fits, *design in each]
    for s in np.flatnonzero(found & over).tolist() if len(W) > 1 else ():
        solutions[s] = _solve_alone(band, method, s)
    return solutions


def _solve_alone(band: Band, method: Method, s: int) -> Solution:
    return solve_each(band.only(s), method)[0]


def feasible(method: str, W: Complexes, power: float, outage: Reals) -> Solution:
    """No bound is known, so it is never `optimal`."""
    return Solution(Status.FEASIBLE, W, power, 0.0, outage, ENGINE, method, True, None, 0, True)
