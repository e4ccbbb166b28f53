"""The lane engine's entry points. Each thread has one workspace, which grows to what it needs."""

import math
import threading
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from safebeam.band import Band
from safebeam.design.loading import least_power, verifier
from safebeam.design.loading.workspace import Beams, LaneInputs
from safebeam.methods import decomposition
from safebeam.methods.base import Method
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.lane_math import all_in_lanes, in_lanes, new_arena
from safebeam.numerics.lanes import WIDTH

_PRICE_ROUNDS = 12
_PRICE_AIM = 0.98  # of an antenna's cap, so that the rounds end on the right side of it
_PRICE_STEP = (
    0.8  # the exponent on an antenna's excess; its power falls as about the price's square
)
_DEAREST = 1e6

_EQUAL_PRICES = np.zeros((0, 0))
_WHITE = np.zeros((0, 0, 0), np.complex128)
_NO_GROUPS = np.zeros((0, WIDTH), np.intp)


class _Workspace(threading.local):
    def __init__(self) -> None:
        self.arena = new_arena(0)
        self.fitted: set[tuple[Any, ...]] = set()  # the kernels and shapes that it is known to hold

    def run(self, kernel: Any, band: Band, groups: Indices, *arguments: Any) -> None:
        if (key := (kernel, band.modes.shape)) not in self.fitted:
            kernel(band, _NO_GROUPS, self.arena, *arguments)
            if (self.arena[0] + 1) * WIDTH > len(self.arena):
                self.arena = new_arena(self.arena[0])
            self.fitted.add(key)
        kernel(band, groups, self.arena, *arguments)


_workspace = _Workspace()


def no_beams(num_subbands: int, num_users: int, num_antennas: int) -> Beams:
    shape = num_subbands, num_users
    W = np.zeros((num_subbands, num_antennas, num_users), np.complex128)
    return Beams(W, np.ones(shape), np.zeros(shape), np.zeros(shape))


def outage_bounds(band: Band, W: Complexes) -> Reals:
    """The verifier's bound for any beams, (subbands, users). Errors must be Gaussian."""
    bounds = np.empty(band.sinr.shape)
    _workspace.run(verifier.judge, band, all_in_lanes(len(W)), W, bounds)
    return bounds


class LaneJob:
    """One band's design, by `loading` or `soc`. Subbands can be designed again for other users.

    Attributes:
        admitted: Whom to design for, (subbands, users).
        beams: Verified, and without regard to the caps unless `meet_caps` says so.
    """

    def __init__(self, band: Band, method: Method, admitted: Flags) -> None:
        self.band, self.admitted, self.beams = band, admitted, no_beams(*band.H.shape)
        self._soc = method.fixed_directions
        cautions, guards = _cautions(self._soc, band.outage.tobytes())
        variances = band.spread**2 / band.noise
        self._request = LaneInputs(admitted, _EQUAL_PRICES, cautions, variances, guards, _WHITE)
        if not band.white:
            self._spell_out_errors()

    def design(self, subbands: Indices | None = None) -> None:
        groups = all_in_lanes(len(self.admitted)) if subbands is None else in_lanes(subbands)
        _workspace.run(least_power.design, self.band, groups, self._request, self.beams)

    def meet_caps(self, together: bool) -> Flags:
        """Raise the price of each antenna that is over its cap, and say whether all caps now hold.

        The caps are for the subbands `together`, with one flag and one price list, or for each.
        """
        caps, (num_subbands, _, n) = self.band.max_antenna_power, self.band.H.shape
        for rounds_left in range(0 if self._soc else _PRICE_ROUNDS, -1, -1):
            totals = self.beams.powers.sum(axis=None if together else 1, keepdims=together)
            within: Flags = totals.reshape(-1) <= self.band.max_power * (1 - 1e-12)
            if caps[0] == math.inf:
                return within
            loads = antenna_powers(self.beams.W, together)
            over = (loads > caps * (1 - 1e-12)).any(axis=1)
            prices = self._request.prices[: len(loads)] if self._request.prices.size else 1.0
            # Beams of least priced power that pass the priced caps prove that none will do.
            hopeful = over & within & ((prices * (loads - caps)).sum(axis=1) < 0)
            if not (rounds_left and hopeful.any()):
                break
            raised = prices * np.maximum(loads / (_PRICE_AIM * caps), 0.25) ** _PRICE_STEP
            lowest = np.min(prices, axis=-1, keepdims=True) if np.ndim(prices) else 1.0
            raised = np.clip(raised, lowest, _DEAREST * lowest)
            raised *= (1 / raised).mean(axis=1, keepdims=True)  # so that gains keep their scale
            raised = np.where(hopeful[:, None], raised, prices)
            if not self._request.covariances.size:
                self._spell_out_errors()
            self._request = self._request._replace(prices=np.full((num_subbands, n), raised))
            self.design(None if together else hopeful.nonzero()[0])
        return within & ~over

    def _spell_out_errors(self) -> None:
        whole = self.band.covariances() / self.band.noise[:, None, None]
        self._request = self._request._replace(
            variances=whole.trace(axis1=1, axis2=2).real / whole.shape[1],
            covariances=np.ascontiguousarray(whole.transpose(1, 2, 0)),
        )


def antenna_powers(W: Complexes, together: bool) -> Reals:
    """(subbands, antennas), or one row for their sum."""
    parts = W.view(np.float64)
    powers: Reals = np.einsum("sak,sak->a" if together else "sak,sak->sa", parts, parts)
    return powers.reshape(-1, W.shape[1])


@lru_cache(maxsize=256)
def _cautions(soc: bool, targets: bytes) -> tuple[Reals, Reals]:
    """As `LaneInputs` has them, and the guards."""
    levels = np.frombuffer(targets).tolist()
    if soc:
        cautions = [(math.nan, *decomposition.constants(level, 0, 0)) for level in levels]
    else:
        cautions = [(-NormalDist().inv_cdf(least_power.AIM * level), 0, 0) for level in levels]
    return np.array(cautions), 1 - np.log(levels)
