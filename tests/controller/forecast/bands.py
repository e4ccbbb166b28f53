"""Bands of moving rays, and the SINR that beams really give on them."""

import numpy as np

from safebeam_sim.radio.gaussian import circular

VARIANCE, NOISE = 0.003, 0.1


class Rays:
    """Six clusters for each user, of unit gain in all, on subbands that are 360 kHz apart."""

    def __init__(self, subbands, users, antennas=8, hz=5.0, spread_ns=100, seed=0):
        rng = self.rng = np.random.default_rng(seed)
        clusters = rng.uniform(-1, 1, (users, 1)) + rng.normal(0, 0.4, (users, 6))
        angles = clusters.repeat(6, 1) + rng.normal(0, 0.04, (users, 36))
        delays = rng.exponential(1e-9 * spread_ns, (users, 6)).repeat(6, 1)
        self.shifts = np.reshape(hz, (-1, 1)) * np.cos(2 * np.pi * rng.random((users, 36)))
        self.array = np.exp(1j * np.pi * np.sin(angles)[..., None] * np.arange(antennas)) / 6
        cycles = rng.random((users, 1, 36)) - 360e3 * np.arange(subbands)[:, None] * delays[:, None]
        self.band = np.exp(2j * np.pi * cycles)

    def at(self, ms):
        turned = self.band * np.exp(2e-3j * np.pi * ms * self.shifts)[:, None]
        return (turned @ self.array).swapaxes(0, 1)

    def raw(self, ms):
        H = self.at(ms)
        return H + VARIANCE**0.5 * circular(self.rng, H.shape)


def sinr(H, W, noise=NOISE):
    powers = np.abs(H @ W) ** 2
    signal = np.diagonal(powers, axis1=-2, axis2=-1)
    return signal / (powers.sum(-1) - signal + noise)
