"""Wiener interpolation between the teeth of a comb, from a delay profile that it learns."""

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam_sim.rivals.prediction import Rows

# A comb cannot tell delays apart that differ by its range, so a prior shares the power among them.
LATE, EARLY = 0.4, 0.12  # its decay after and before zero delay, as shares of that range
STEP = 0.3  # of the way to the profile that the newest estimate suggests


class CombFilter:
    """For teeth that are `comb` subbands apart."""

    def __init__(self, users: int, subbands: int, comb: int) -> None:
        delays = np.fft.fftfreq(2 * subbands)
        self._steering = np.exp(-2j * np.pi * np.arange(subbands)[:, None] * delays)
        prior = np.exp(-comb * np.maximum(delays / LATE, -delays / EARLY))
        self._prior = prior / prior.sum()
        self._profiles = np.tile(self._prior, (users, 1))

    def forget(self, users: Rows) -> None:
        self._profiles[users] = self._prior

    def filled(self, users: Rows, H: Complexes, teeth: Flags, noise: Reals) -> Complexes:
        """`H`, (users, subbands, antennas), which is zero between its `teeth`."""
        power = np.vecdot(H, H).real.sum(1) / teeth.sum(1) / H.shape[2] + 1e-300
        noise = np.maximum(noise / power, 1e-4)[:, None, None]
        profiles, A = self._profiles[users], self._steering * teeth[..., None]
        covariance = (A * profiles[:, None]) @ A.conj().mT + noise * np.eye(H.shape[1])
        matched = np.linalg.solve(covariance, A).conj().mT
        paths = matched @ H
        # The likelihood's fixed point: the power seen at each delay is the power expected there.
        seen = np.mean(abs(paths) ** 2, 2) / power[:, None]
        expected = np.einsum("uds,usd->ud", matched, A).real
        learnt = profiles * (1 + STEP * (seen / expected - 1)) + 1e-4 * self._prior
        self._profiles[users] = learnt / learnt.sum(1, keepdims=True)
        return np.where(teeth[..., None], H, self._steering @ (profiles[..., None] * paths))
