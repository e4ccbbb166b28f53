"""The lane engine's entry points."""

from functools import lru_cache

import numpy as np

from safebeam.band import Band
from safebeam.design.loading import least_power, most_rate, verifier
from safebeam.design.loading.least_power import Beams, Demand
from safebeam.design.loading.most_rate import Sharing
from safebeam.design.loading.prices import EQUAL, INSIDE, antenna_loads, fullness, repriced
from safebeam.design.loading.quantiles import Caution, Quantiles, search
from safebeam.methods import decomposition
from safebeam.methods.base import Method
from safebeam.numerics import kernel_cache
from safebeam.numerics.arena import arena
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.lane_math import all_in_lanes, in_lanes

_PRICE_ROUNDS = 12
_PRICE_AIM = 0.98  # of an antenna's cap, so that the rounds end on the right side of it
_LOADING = np.zeros((0, 2))


def no_beams(num_subbands: int, num_users: int, num_antennas: int) -> Beams:
    W = np.zeros((num_subbands, num_antennas, num_users), np.complex128)
    each = np.zeros((3, num_subbands, num_users))
    each[0] = 1.0
    return Beams(W, each[0], each[1], each[2])


def outage_bounds(band: Band, W: Complexes) -> Reals:
    """The verifier's bound for any beams, (subbands, users). Errors must be Gaussian."""
    bounds = np.empty(band.sinr.shape)
    arena.run(verifier.judge, band.modes.shape, all_in_lanes(len(W)), band, W, bounds)
    return bounds


def full_power(band: Band, sharing: Sharing) -> Complexes:
    num_subbands, num_users, n = band.H.shape
    W = np.empty((num_subbands, n, num_users), np.complex128)
    arena.run(most_rate.spread, band.modes.shape, all_in_lanes(num_subbands), band, sharing, W)
    return W


def quantiles(band: Band, eligible: Flags, W: Complexes, caution: Caution) -> Quantiles:
    found = Quantiles(*np.empty((3, *eligible.shape)))
    arena.run(search, band.modes.shape, all_in_lanes(len(W)), band, eligible, W, caution, found)
    return found


class LaneJob:
    """One band's design, by `loading` or `soc`. Subbands can be designed again for other users.

    Attributes:
        admitted: Whom to design for, (subbands, users).
        backoffs: By which each user's targets in `band` exceed those that are verified.
        prices: Of each antenna's power, which steer the directions.
        beams: Verified, and without regard to the caps.
    """

    def __init__(self, band: Band, method: Method, admitted: Flags, backoffs: Reals) -> None:
        kernel_cache.fill("lanes")
        self.band, self.method, self.admitted, self.backoffs = band, method, admitted, backoffs
        self.prices, self.beams = EQUAL, no_beams(*band.H.shape)

    def design(self, subbands: Indices | None = None) -> None:
        band = self.band
        groups = all_in_lanes(len(band.H)) if subbands is None else in_lanes(subbands)
        soc = _method_three(band.outage.tobytes()) if self.method.fixed_directions else _LOADING
        demand = Demand(self.admitted, self.backoffs, self.prices, soc)
        arena.run(least_power.design, band.modes.shape, groups, band, demand, self.beams)

    def meet_caps(self) -> bool:
        """Raise the price of each antenna that is over its cap, and say whether all caps hold."""
        caps = self.band.max_antenna_power
        for _ in range(0 if self.method.fixed_directions else _PRICE_ROUNDS):
            loads = antenna_loads(self.beams.W)
            if fullness(self.band, loads) <= INSIDE or loads.sum() > self.band.max_power:
                break
            # Beams of least priced power that pass the priced caps prove that none will do.
            if not np.sum((loads - caps) * (self.prices if len(self.prices) else 1.0)) < 0:
                break
            self.prices = repriced(self.prices, loads / (_PRICE_AIM * caps))
            self.design()
        return fullness(self.band, antenna_loads(self.beams.W)) <= INSIDE


@lru_cache(maxsize=256)
def _method_three(levels: bytes) -> Reals:
    each = np.frombuffer(levels).tolist()
    return np.array([decomposition.constants(level, 0, 0) for level in each])
