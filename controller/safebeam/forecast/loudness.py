"""Rows that hold nothing but noise, such as a null subcarrier or a user that was not sounded.

An error model lets error carry signal, so enough power would seem to serve them.
"""

import numpy as np

from safebeam.band import Band
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, carry
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import inner

_FAINT = 0.03  # of the user's usual power; Rayleigh fading on two antennas is under it in 0.2%
_NOISY = 3.0  # times the error's power, which noise alone on two antennas passes in 2%
_MEMORY = 16  # steps


class Loudness:
    """Remembers the usual power of each user's rows."""

    def __init__(self) -> None:
        self._usual = np.zeros(0)

    def move(self, rows: Indices) -> None:
        self._usual = carry(self._usual, rows)

    def audible(self, band: Band, eligible: Flags) -> Flags:
        """The `eligible`, less the rows that are both far below the usual and within the error."""
        return _audible(band.H, band.spread, band.unit_variance, band.modes, self._usual, eligible)


def without_noise(H: Complexes, variances: Reals) -> Complexes:
    """`H` with zeros for each row that noise of these `variances` could explain."""
    return np.where(
        np.vecdot(H, H).real[..., None] > _NOISY * H.shape[2] * variances[:, None], H, 0
    )


@kernel
def _audible(
    H: Complexes, spread: Reals, unit: Reals, modes: Complexes, usual: Reals, eligible: Flags
) -> Flags:
    num_subbands, num_users, n = H.shape
    audible, powers = eligible.copy(), np.empty(num_subbands)
    for i in range(num_users):
        error, mean, heard = 2 * unit[i] * n * spread[i] ** 2, 0.0, False
        for mode in modes[i]:
            error += inner(mode, mode).real
        for s in range(num_subbands):
            powers[s] = inner(H[s, i], H[s, i]).real
            mean += powers[s] / num_subbands
        floor = min(_FAINT * max(usual[i], mean), _NOISY * error)
        for s in range(num_subbands):
            audible[s, i] &= powers[s] > floor
            heard |= audible[s, i]
        if heard and mean < np.inf:
            usual[i] += (min(mean, 10 * usual[i]) - usual[i]) / _MEMORY if usual[i] else mean
    return audible
