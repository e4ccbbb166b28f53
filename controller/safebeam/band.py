"""One design problem for each subband of a band, with caps on their sum."""

from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam.problem import Problem

EVEN = np.ones((0, 0))  # for `Band.scales`


class Band(NamedTuple):
    """Subbands share each user's noise, outage target and the colour of its error.

    User i's true row is ``H[s, i] + √scales[s, i] (spread[i] e + f @ modes[i])``. For Gaussian
    errors e and f are independent and ``CN(0, I)``. Bounded errors have no modes, and e is as in
    `Problem`, as are the other arrays.
    """

    H: Complexes  # (subbands, users, antennas)
    sinr: Reals  # (subbands, users) linear targets
    outage: Reals  # (users,)
    noise: Reals  # (users,)
    spread: Reals  # (users,)
    modes: Complexes  # (users, rank, antennas); of rank 0 where errors are white
    bounded: bool
    unit_variance: Reals  # (users,)
    max_power: float  # for the sum over the subbands, as is the next
    max_antenna_power: Reals  # (antennas,)
    scales: Reals = EVEN  # (subbands, users) on each error's variance; empty if all are 1

    @property
    def white(self) -> bool:
        return self.modes.size == 0

    def covariances(self) -> Complexes:
        """Each user's ``E[outer(d, d.conj())]``, for Gaussian errors."""
        white = self.spread[:, None, None] ** 2 * np.eye(self.H.shape[2])
        covariances: Complexes = self.modes.mT @ self.modes.conj() + white
        return covariances

    def only(self, subband: int) -> "Band":
        """One subband as a band, with the whole of the caps."""
        one = self._replace(H=self.H[subband, None], sinr=self.sinr[subband, None], scales=EVEN)
        if not self.scales.size:
            return one
        sizes = np.sqrt(self.scales[subband])
        return one._replace(spread=sizes * self.spread, modes=sizes[:, None, None] * self.modes)

    def problem(self, subband: int = 0) -> Problem:
        """One subband's problem, with the whole of the caps."""
        if self.scales.size:
            return self.only(subband).problem()
        _, num_users, n = self.H.shape
        spread, root = self.spread, np.zeros((num_users, 0, 0), np.complex128)
        if self.modes.shape[1] == n and not spread.any():
            spread, root = np.ones(num_users), np.ascontiguousarray(self.modes.mT)
        elif not self.white:
            # QR keeps the digits of weak directions, which forming the covariance would lose.
            stacked = np.concatenate([self.modes, spread[:, None, None] * np.eye(n)], axis=1)
            upper = np.asarray(np.linalg.qr(stacked, mode="r"), np.complex128)
            spread, root = np.ones(num_users), np.ascontiguousarray(upper.mT)
        channel, sinr = self.H[subband], self.sinr[subband]
        return Problem(channel, sinr, self.outage, self.noise, spread, root, *self[6:10])


def band_of(problem: Problem, H: Complexes) -> Band:
    """`problem` for each of the channels `H`."""
    num_subbands, num_users, n = H.shape
    spread, modes = problem.spread, np.zeros((num_users, 0, n), np.complex128)
    if not problem.white:
        modes = np.ascontiguousarray(spread[:, None, None] * problem.root.mT)
        spread = np.zeros(num_users)
    sinr = np.full((num_subbands, num_users), problem.sinr)
    return Band(H, sinr, problem.outage, problem.noise, spread, modes, *problem[6:])
