"""Predictors that take a user's channel as a whole: its last estimate, or one linear filter."""

import numpy as np
from numpy.typing import NDArray

from safebeam.numerics.arrays import Complexes, Reals

Rows = NDArray[np.intp]

ORDER = 8
MEMORY = 0.98  # what is kept of the sums at each estimate
FURTHEST = 32  # intervals ahead
_FIRST_FITS = 3  # before a filter is used
_NEAR_ENOUGH = 0.8  # of an interval, from which the raw estimate would add more noise than news
_DEPTH = ORDER + FURTHEST + 2


class Latest:
    """Predicts no change. Channels are (users, subbands, antennas), and count as evenly spaced."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._newest = np.zeros(shape, np.complex128)

    def forget(self, users: Rows) -> None:
        self._newest[users] = 0

    def observe(self, users: Rows, H: Complexes, noise: Reals, intervals_ms: Reals) -> None:
        """Take in estimates, with each user's noise variance and time between soundings."""
        self._newest[users] = H

    def skip(self, users: Rows) -> None:
        """An estimate of each was due, and never came."""

    def reference(self, users: Rows) -> Complexes:
        """What the next estimates' phase and timing are to be aligned with."""
        return self._newest[users]

    def forecast(self, users: Rows, leads: Reals) -> Complexes:
        """Each user's channel, so many intervals past its newest estimate."""
        return self._newest[users]

    def error(self, users: Rows, leads: Reals) -> Reals:
        """The forecast's variance in each FFT bin of angle, (users, antennas); 0 if unknown."""
        return np.zeros((len(users), self._newest.shape[2]))


class LinearPredictor(Latest):
    """A filter for each user and lead, by least squares on all its antennas and subbands."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        super().__init__(shape)
        self._past = np.zeros((shape[0], _DEPTH, shape[1] * shape[2]), np.complex128)  # a ring
        self._count = np.zeros(shape[0], np.intp)
        self._sums = np.zeros((shape[0], FURTHEST + 1, ORDER + 1, ORDER + 1), np.complex128)
        self._fits, self._fitted_at = np.zeros((2, shape[0], FURTHEST + 1), np.intp)
        self._taps = np.zeros((shape[0], FURTHEST + 1, 1, ORDER), np.complex128)

    def forget(self, users: Rows) -> None:
        super().forget(users)
        self._count[users] = self._sums[users] = self._fits[users] = self._fitted_at[users] = 0

    def observe(self, users: Rows, H: Complexes, noise: Reals, intervals_ms: Reals) -> None:
        super().observe(users, H, noise, intervals_ms)
        self._count[users] += 1
        self._past[users, self._count[users] % _DEPTH] = H.reshape(len(H), -1)

    def forecast(self, users: Rows, leads: Reals) -> Complexes:
        leads = np.where((leads > _NEAR_ENOUGH) & (leads < 1), 1, leads)
        whole = leads.astype(np.intp)
        H, part = self._ahead(users, whole), (leads - whole)[:, None, None]
        if part.any():
            late = self._ahead(users, np.ceil(leads).astype(np.intp))
            H = (1 - part) * H + part * turned(late, H)
        return H

    def _ahead(self, users: Rows, leads: Rows) -> Complexes:
        H, count = self._newest[users], self._count[users]
        due = (leads > 0) & (count >= leads + ORDER) & (self._fitted_at[users, leads] < count)
        if due.any():
            self._fit(users[due], leads[due])
        if (ready := self._fits[users, leads] > _FIRST_FITS).any():
            past = self._aged(users[ready], np.arange(ORDER))
            H[ready] = (self._taps[users[ready], leads[ready]] @ past).reshape(-1, *H.shape[1:])
        return H

    def _fit(self, users: Rows, leads: Rows) -> None:
        samples = self._aged(users, np.c_[0 * leads, leads[:, None] + np.arange(ORDER)])
        sums = MEMORY * self._sums[users, leads] + samples.conj() @ samples.mT
        ridge = (1e-9 * sums[:, :1, :1].real + 1e-300) * np.eye(ORDER)
        self._taps[users, leads] = np.linalg.solve(sums[:, 1:, 1:] + ridge, sums[:, 1:, :1]).mT
        self._sums[users, leads], self._fitted_at[users, leads] = sums, self._count[users]
        self._fits[users, leads] += 1

    def _aged(self, users: Rows, ages: Rows) -> Complexes:
        return self._past[users[:, None], (self._count[users, None] - ages) % _DEPTH]


def aligned(H: Complexes, towards: Complexes, stride: int) -> Complexes:
    """`H`, sounded on every `stride`-th subband, with the phase and timing of `towards`."""
    overlaps, places = np.vecdot(H, towards), np.arange(H.shape[1])
    slopes = np.zeros((len(H), 1))
    far = stride * (len(places) // stride // 3 or 1)
    for apart in (stride, far) if len(places) > stride else ():
        steps = np.vecdot(overlaps[:, :-apart], overlaps[:, apart:])[:, None]
        slopes += np.angle(steps * np.exp(-1j * apart * slopes)) / apart
    return turned(H * np.exp(1j * slopes * places)[..., None], towards)


def turned(H: Complexes, towards: Complexes) -> Complexes:
    phases: Complexes = np.exp(1j * np.angle(np.vecdot(H, towards).sum(1)))
    return H * phases[:, None, None]
