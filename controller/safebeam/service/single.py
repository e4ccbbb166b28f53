"""Beams in single precision, whose rounding must break neither a cap nor a promise.

Rounding moves the amplitudes that reach a user by ``η = u ‖h‖ ‖W‖`` at most, in units of its noise,
for the unit roundoff u. The root of its SINR then falls by a share of ``η (1 + 1/√γ)`` at most. So
beams are designed for slightly higher targets, and a promise that this does not cover is withdrawn.
"""

import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safebeam.control.roster import MOST_OBSERVED
from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.solution import Reason
from safebeam.spec import Spec
from safebeam_protocol import Beamformers

_ROUNDOFF = 2.0**-24
_ROOM_DB = 0.005
_ROOM = 10 ** (_ROOM_DB / 20) - 1  # on amplitudes; enough up to about 65 dB of received SNR
_STRONGER = 2.0  # times its estimate's size, which the true channel is taken to stay within
_INSIDE = 1 - 4 * _ROUNDOFF
_SMALLEST, _LARGEST = 1e-60, 1e70  # powers at which single precision has all its digits
_REMEMBERED = 2 * MOST_OBSERVED  # users
_FADING = 0.9  # of a gain, for each partial estimate: it outlasts a round of hops within _STRONGER


class Gains:
    """Each user's ``‖h‖²`` in the strongest subband of its last estimate, as requests have no H."""

    def __init__(self) -> None:
        self._peaks: OrderedDict[int, float] = OrderedDict()

    def note(self, user_ids: Sequence[int] | None, H: Complexes, sounded: Flags | None) -> Reals:
        """Returns ``‖h‖²`` for every row of `H`; under a mask, each user's strongest of late."""
        gains: Reals = np.vecdot(H, H).real if sounded is None else _sounded_gains(H, sounded)
        peaks = np.maximum.reduce(gains.reshape(-1, gains.shape[-1])).tolist()
        ids, kept = user_ids or range(len(peaks)), 0.0 if sounded is None else _FADING
        for user_id, peak in zip(ids, peaks, strict=True):
            if peak > 0:
                self._peaks[user_id] = max(peak, kept * self._peaks.get(user_id, 0.0))
                self._peaks.move_to_end(user_id)
        while len(self._peaks) > _REMEMBERED:
            self._peaks.popitem(last=False)
        return gains if sounded is None else self.of(ids)

    def of(self, user_ids: Sequence[int]) -> Reals:
        """NaN for a user that is not remembered, which covers no promise."""
        return np.array([self._peaks.get(user_id, math.nan) for user_id in user_ids])


def _sounded_gains(H: Complexes, sounded: Flags) -> Reals:
    """An antenna that was not sounded counts as the mean of those that were."""
    mask = np.atleast_1d(sounded)
    if mask.shape[-1] == 1:
        with np.errstate(all="ignore"):
            return np.where(mask[..., 0], np.vecdot(H, H).real, 0.0)
    H = np.where(mask, H, 0)
    gains: Reals = np.vecdot(H, H).real * H.shape[-1] / np.maximum(mask.sum(axis=-1), 1)
    return gains


def with_room(spec: Spec) -> Spec:
    total, antennas = spec.max_power, spec.max_antenna_power
    return replace(
        spec,
        sinr_db=spec.sinr_db + _ROOM_DB,
        max_power=None if total is None else _INSIDE * total,
        max_antenna_power=None if antennas is None else _INSIDE * antennas,
    )


def rounded(beams: Beamformers, gains: Reals, noise_power: Reals) -> Beamformers:
    """`beams`, which were designed `with_room`, as they go on the wire. `gains` are ‖h‖²."""
    assert beams.rate is not None
    entries = beams.W.reshape(*beams.W.shape[:-2], 1, -1)
    power = np.vecdot(entries, entries).real
    if power.max() > _LARGEST:
        raise ValueError("precision single cannot hold these beams; scale H and noise_power")
    sinr_db = (beams.sinr_db - _ROOM_DB).round(9)
    sizes = np.sqrt(gains / noise_power * power) * (1 + np.exp(sinr_db * (-math.log(10) / 20)))
    lost = beams.served > ((sizes < _ROOM / (_STRONGER * _ROUNDOFF)) & (power > _SMALLEST))
    # The rate of an MCS is its table's, and lies 2 dB under what the beams were designed for.
    rate = np.maximum(beams.rate - 2 * math.log2(1 + _ROOM), 0) if beams.mcs is None else beams.rate
    beams = beams._replace(W=beams.W.astype(np.complex64, order="C"), sinr_db=sinr_db, rate=rate)
    return _withdrawn(beams, lost) if np.count_nonzero(lost) else beams


def _withdrawn(beams: Beamformers, lost: Flags) -> Beamformers:
    assert beams.reason is not None
    assert beams.rate is not None
    whole = ~lost.reshape(-1, lost.shape[-1]).any(axis=0)
    return beams._replace(
        served=beams.served & ~lost,
        reason=np.where(lost, np.uint8(Reason.NOT_ROBUST), beams.reason),
        rate=whole * beams.rate,
        mcs=None if beams.mcs is None else np.where(whole, beams.mcs, np.int8(-1)),
    )
