"""The lane engine's designs as `Solution`s, for channels that each have the whole of the caps."""

import math

import numpy as np

from safebeam.band import Band
from safebeam.design.loading.engine import LaneJob
from safebeam.methods.base import Method
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.solution import Solution, Status

ENGINE = "lanes"


def solve_each(band: Band, method: Method) -> list[Solution]:
    job = LaneJob(band, method, np.ones(band.sinr.shape, np.bool_))
    job.design()
    found = job.meet_caps(together=False) & job.beams.powers.all(axis=1)
    W, outage, powers, _ = job.beams
    missing = Solution(Status.NOT_FOUND, None, math.inf, 0.0, None, ENGINE, method.name)
    each = zip(found.tolist(), W, powers.sum(axis=1).tolist(), outage, strict=True)
    return [feasible(method.name, *design) if exists else missing for exists, *design in each]


def feasible(method: str, W: Complexes, power: float, outage: Reals) -> Solution:
    """No bound is known, so it is never `optimal`."""
    return Solution(Status.FEASIBLE, W, power, 0.0, outage, ENGINE, method, True, None, 0, True)
