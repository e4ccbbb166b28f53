"""Designing without dead antennas, whose caps no engine could otherwise price.

An antenna is *dead* if its cap is far under the others', and too low to be of use to any user.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.solution import Solution, unproven

_LOW_CAP = 1e-3  # as a share of the highest cap; an antenna with more is never dead

# The SNR that a dead antenna can give any user, at most, as a share of the lowest SINR target.
# Leaving out one that reaches no more costs under 2% of the signal.
_USELESS_SNR = 1e-4


class Layout(NamedTuple):
    """It is equal for bands with the same subbands, antennas and dead ones."""

    subbands: int
    antennas: int
    live: bytes = b""  # a flag for each antenna, if any is dead


class LiveAntennas:
    """A band without its dead antennas, and the way back to all of them.

    Attributes:
        band: The one to design for. It is the one that was given, if no antenna is dead.
        layout: That of the band that was given.
    """

    def __init__(self, band: Band) -> None:
        caps = band.max_antenna_power
        live = _live_antennas(band)
        self._caps = caps
        self._live = live
        which_live = b"" if live is None else live.tobytes()
        self.layout = Layout(len(band.H), len(caps), which_live)
        self.band = band
        if live is not None:
            self.band = band._replace(
                H=np.ascontiguousarray(band.H[..., live]),
                modes=np.ascontiguousarray(band.modes[..., live]),
                max_antenna_power=caps[live],
            )

    def beams(self, W: Complexes) -> Complexes:
        """Return `W`, (..., live antennas, users), with a row of zeros for each dead antenna."""
        if self._live is None:
            return W
        whole = np.zeros((*W.shape[:-2], len(self._live), W.shape[-1]), np.complex128)
        whole[..., self._live, :] = W
        return whole

    def solution(self, found: Solution) -> Solution:
        """Return `found` for all antennas. Its proofs stay only if the dead ones' caps are zero."""
        if self._live is None:
            return found
        W = None if found.W is None else self.beams(found.W)
        widened = replace(found, W=W, relaxation=None, iterate=None)
        dead_caps = self._caps[~self._live]
        return unproven(widened) if dead_caps.any() else widened


def may_have_dead(caps: Reals) -> bool:
    """Say whether any antenna's cap is far under the highest."""
    if caps[0] == math.inf:
        return False
    listed = caps.tolist()  # quicker than NumPy, for so few
    return bool(min(listed) < _LOW_CAP * max(listed))


def _live_antennas(band: Band) -> Flags | None:
    """Flag the antennas that are not dead, or return None if none is dead."""
    caps = band.max_antenna_power
    if not may_have_dead(caps):
        return None
    gains_over_noise = np.abs(band.H) ** 2 / band.noise[:, None]
    best_snr = caps * gains_over_noise.max(axis=(0, 1), initial=0.0)
    useful = best_snr > _USELESS_SNR * band.sinr.min(initial=math.inf)
    live: Flags = useful | (caps >= _LOW_CAP * caps.max())
    return None if live.all() else live
