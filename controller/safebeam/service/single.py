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
from safebeam.numerics.arrays import Complexes, Reals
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


class Gains:
    """Each user's ``‖h‖²`` in the strongest subband of its last estimate, as requests have no H."""

    def __init__(self) -> None:
        self._peaks: OrderedDict[int, float] = OrderedDict()

    def note(self, user_ids: Sequence[int] | None, H: Complexes) -> Reals:
        """Returns ``‖h‖²`` for every row of `H`."""
        gains: Reals = np.vecdot(H, H).real
        peaks = np.atleast_2d(gains).max(axis=0).tolist()
        for user_id, peak in zip(user_ids or range(len(peaks)), peaks, strict=True):
            if peak > 0:
                self._peaks[user_id] = peak
                self._peaks.move_to_end(user_id)
        while len(self._peaks) > _REMEMBERED:
            self._peaks.popitem(last=False)
        return gains

    def of(self, user_ids: Sequence[int]) -> Reals:
        """NaN for a user that is not remembered, which covers no promise."""
        return np.array([self._peaks.get(user_id, math.nan) for user_id in user_ids])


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
    assert beams.reason is not None
    assert beams.rate is not None
    power = np.vecdot(beams.W, beams.W).real.sum(axis=-1, keepdims=True)
    if power.max() > _LARGEST:
        raise ValueError("precision single cannot hold these beams; scale H and noise_power")
    sinr_db = np.round(beams.sinr_db - _ROOM_DB, 9)
    sizes = np.sqrt(gains * power / noise_power)
    covered = _STRONGER * _ROUNDOFF * sizes * (1 + 10 ** (-sinr_db / 20)) < _ROOM
    lost = beams.served & ~(covered & (power > _SMALLEST))
    whole = ~lost.reshape(-1, lost.shape[-1]).any(axis=0)
    return beams._replace(
        W=beams.W.astype(np.complex64),
        served=beams.served & ~lost,
        sinr_db=sinr_db,
        reason=np.where(lost, np.uint8(Reason.NOT_ROBUST), beams.reason),
        rate=whole * np.maximum(beams.rate - 2 * np.log2(1 + _ROOM), 0),
    )
