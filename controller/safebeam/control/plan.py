"""A step's beams for the whole band, as the rungs fill them in and improve them."""

import math
from functools import cached_property

import numpy as np

from safebeam.band import Band
from safebeam.design.loading.engine import no_beams
from safebeam.design.loading.workspace import Beams
from safebeam.numerics.arrays import Flags, Indices, Reals
from safebeam.solution import Solution

_INSIDE = 1 - 1e-12  # of the caps, for the rounding of sums


class Plan:
    """The beams are always verified and within the caps.

    Attributes:
        rungs: The rung that made each subband's beams; `base` for those not listed.
        lowered_db: How far each subband's targets were lowered, or None.
        raised_db: How far each promised SINR is above its target, or None.
        rate: Each user's promised rate over the band, under the rate objective.
        hurried: Whether the time ran out before every subband had been tried in full.
        solution: That of the last subband to be `put`.
    """

    def __init__(self, band: Band, beams: Beams, base: str = "") -> None:
        self.band, self.base = band, base
        self.W, self.outage, self.powers, _ = beams
        self.rungs: dict[int, str] = {}
        self.lowered_db: Reals | None = None
        self.raised_db: Reals | None = None
        self.rate: Reals | None = None
        self.hurried = False
        self.solution: Solution | None = None
        self._loads: Reals | None = None  # each antenna's, over the band

    # On a few numbers, counting takes a fifth of the time of `any` and `all`.
    @property
    def empty(self) -> bool:
        return not np.count_nonzero(self.powers)

    @property
    def full(self) -> bool:
        """Whether every user has a beam in every subband."""
        return bool(np.count_nonzero(self.powers) == self.powers.size)

    @cached_property
    def power(self) -> float:
        """The total, once the plan is final."""
        return float(np.add.reduce(self.powers, axis=None))

    @property
    def kept(self) -> Flags:
        """Whose beam keeps the outage target, by the verifier."""
        kept: Flags = (self.outage <= self.band.outage) & (self.powers > 0)
        return kept

    def allowance(self, subband: int, sharers: int) -> tuple[float, Reals]:
        """A subband's caps: what it uses now, and its part of what is left among `sharers`."""
        total, antennas = self.band.max_power, self.band.max_antenna_power
        if len(self.W) == 1:
            return total, antennas
        if self._loads is None:
            self._loads = (np.abs(self.W) ** 2).sum(axis=(0, 2))
        own = (np.abs(self.W[subband]) ** 2).sum(axis=1)
        if total < math.inf:
            total = own.sum() + max(_INSIDE * total - self._loads.sum(), 0.0) / sharers
        return total, own + np.maximum(_INSIDE * antennas - self._loads, 0) / sharers

    def put(self, subband: int, users: Indices, solution: Solution, lowered_db: float) -> None:
        """Put `solution`'s beams among zeros, which leaves their verified outage as it is."""
        W, outage = solution.W, solution.outage
        assert W is not None
        assert outage is not None
        if self._loads is not None:
            self._loads += (np.abs(W) ** 2).sum(axis=1) - (np.abs(self.W[subband]) ** 2).sum(axis=1)
        powers = np.vecdot(W.T, W.T).real
        if len(users) == self.W.shape[2]:
            self.W[subband], self.outage[subband], self.powers[subband] = W, outage, powers
        else:
            self.W[subband], self.outage[subband], self.powers[subband] = 0, 1, 0
            self.W[subband][:, users] = W
            self.outage[subband, users], self.powers[subband, users] = outage, powers
        if lowered_db and self.lowered_db is None:
            self.lowered_db = np.zeros(len(self.W))
        if self.lowered_db is not None:
            self.lowered_db[subband] = lowered_db
        self.rungs[subband], self.solution = solution.method, solution

    def used_rungs(self) -> set[str]:
        used = set(self.rungs.values())
        if self.base and (not used or np.count_nonzero(self.powers.any(axis=1)) > len(self.rungs)):
            used.add(self.base)
        return used


def empty_plan(band: Band, hurried: bool = False) -> Plan:
    plan = Plan(band, no_beams(*band.H.shape))
    plan.hurried = hurried
    return plan
