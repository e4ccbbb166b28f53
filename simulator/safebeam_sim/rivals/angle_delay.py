"""A predictor for each FFT bin of angle and delay, after Yin et al. (arXiv 1912.11330).

A bin holds few rays, so a short autoregression x[n] = sum_m a[m] x[n - m] + e[n] describes it.
Burg's method fits that, with sums that fade. Its extrapolation gives nodes one interval apart,
and a forecast is interpolated between them.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam_sim.rivals.prediction import Latest, Rows

ORDER = 8  # 6 and 10 differ by 0.3% of goodput
MEMORY = 0.98  # what is kept of the sums at each estimate
ERROR_MEMORY = 0.9  # and of the measured error
DOUBT = 0.7  # a reflection coefficient is halved where its square is this many times chance's
OVERSAMPLING = 2  # of delay, which gains 2% and doubles the work
REACH = 5  # nodes before a forecast that it is interpolated from
# Dopplers may fill the circle around zero, so the band that is interpolated is wide, and leans only
# a little towards each bin's own. It is narrow, around the user's mean, where the user is slow or
# where rare soundings alias its Dopplers. That gains 13% at 20 ms; at 10 ms it can lose 35%.
SLOW, RARE_MS = 0.8, 12.0  # the former is the correlation of successive estimates
WIDTHS = np.array([0.95, 0.5])  # as shares of the circle
LEAN = 0.2

Singles = NDArray[np.complex64]


class AngleDelay(Latest):
    """Its arrays have single precision, and any order or age before users, delay and angle."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        super().__init__(shape)
        users, self._subbands, antennas = shape
        bins = users, self._subbands * OVERSAMPLING, antennas
        self._noise = np.zeros((users, 1, 1), np.float32)
        self._narrow = np.zeros(users, np.intp)
        self._count = np.zeros(users, np.intp)
        self._past = np.zeros((ORDER + 1, *bins), np.complex64)  # newest first
        self._cross = np.zeros((ORDER, *bins), np.complex64)
        self._energy = np.zeros((ORDER, *bins), np.float32)
        self._taps = np.zeros((ORDER, *bins), np.complex64)
        self._next = np.zeros(bins, np.complex64)
        self._surprise = np.zeros(bins, np.float32)  # the mean of |x[n] - its prediction|²
        self._turn = np.zeros(bins, np.float32)  # the band's centre, in radians an interval
        self._plan(2)

    def forget(self, users: Rows) -> None:
        for stages in (self._past, self._cross, self._energy, self._taps):
            stages[:, users] = 0
        self._count[users] = self._next[users] = self._surprise[users] = self._nodes[users] = 0

    def observe(self, users: Rows, H: Complexes, noise: Reals, intervals_ms: Reals) -> None:
        x = fft.fft2(H.astype(np.complex64), self._next.shape[1:], norm="ortho")
        self._count[users] += 1
        self._noise[users, 0, 0] = noise / OVERSAMPLING
        count = self._count[users, None, None].astype(np.float32)
        step = np.maximum(1 - ERROR_MEMORY, 2 / (count + 1)) * (count > 1)
        self._surprise[users] += step * (abs(x - self._next[users]) ** 2 - self._surprise[users])
        self._past[:, users] = np.concatenate([x[None], self._past[:-1, users]])
        self._fit(users, count, intervals_ms > RARE_MS)
        self._extrapolate(users)

    def skip(self, users: Rows) -> None:
        self._past[:, users] = np.concatenate([self._next[None, users], self._past[:-1, users]])
        self._extrapolate(users)

    def reference(self, users: Rows) -> Complexes:
        return self._restored(self._next[users])

    def forecast(self, users: Rows, leads: Reals) -> Complexes:
        offsets, narrow = leads[:, None] - self._places_for(leads), self._narrow[users]
        weights = np.sinc(WIDTHS[narrow, None] * offsets)[:, None] @ self._interpolators[narrow]
        x = weights.astype(np.complex64) @ self._nodes[users]
        phases = self._turn[users] * leads[:, None, None].astype(np.float32)
        return self._restored(x.reshape(phases.shape) * _phasor(phases))

    def error(self, users: Rows, leads: Reals) -> Reals:
        places = self._places_for(leads)[REACH - 1 :]
        spans = np.maximum(leads, np.sqrt(leads))  # within an interval, errors grow soonest
        weights = (1 - abs(spans[:, None] - places)).clip(0)
        return np.asarray(np.einsum("up,upa->ua", weights, self._errors[users]))

    def _fit(self, users: Rows, count: NDArray[np.float32], rare: Flags) -> None:
        """One step of Burg's lattice, and Levinson's recursion from it to the taps."""
        forward = backward = self._past[:, users]
        taps = np.zeros_like(forward[1:])
        for m in range(ORDER):
            forward, backward, full = forward[:-1], backward[1:], count > m + 1
            cross = MEMORY * self._cross[m, users] + full * forward[0] * backward[0].conj()
            energy = abs(forward[0]) ** 2 + abs(backward[0]) ** 2
            energy = MEMORY * self._energy[m, users] + full * energy / 2
            self._cross[m, users], self._energy[m, users] = cross, energy
            k = cross * (1 / (energy + 1e-35))
            chance = DOUBT / (count - m - 1).clip(1, 2 / (1 - MEMORY))
            size = abs(k) ** 2
            k *= size / (size + chance * (1 - size).clip(0))
            if m == 0:
                k += count == 1  # one estimate is held
                total = cross.sum(axis=(1, 2))
                self._narrow[users] = narrow = rare | (total.real > SLOW * energy.sum(axis=(1, 2)))
                self._turn[users] = LEAN * np.angle(k)
                self._turn[users[narrow]] = np.angle(total)[narrow, None, None]
            forward, backward = forward - k * backward, backward - k.conj() * forward
            taps[:m] -= k * taps[:m][::-1].conj()
            taps[m] = k
        self._taps[:, users] = taps

    def _extrapolate(self, users: Rows) -> None:
        """Nodes with the band's centre moved to zero, and the error of those to come."""
        past, taps, surprise = self._past[:, users], self._taps[:, users], self._surprise[users]
        series = np.zeros((len(self._places) - REACH + len(past), *past.shape[1:]), np.complex64)
        ahead = len(series) - len(past)
        series[ahead:] = past
        response = np.zeros_like(series[: ahead + 1])  # of the autoregression to one innovation
        response[0] = 1
        for n in range(ahead):
            series[ahead - n - 1] = (taps * series[ahead - n :][:ORDER]).sum(0)
            response[n + 1] = (taps[: n + 1] * response[n::-1][:ORDER]).sum(0)
        self._next[users] = series[ahead - 1]
        # The smoother is x - noise R⁻¹ x, where R⁻¹ x comes from the innovations.
        noise = np.minimum(self._noise[users], surprise)
        gain = noise / (surprise + 1e-35)
        excess = gain * (past[0] - (taps * past[1:]).sum(0))
        series[ahead] -= excess
        series[ahead + 1 : ahead + REACH] += taps[: REACH - 1].conj() * excess
        series[ahead + 1] -= gain * (past[1] - (taps[:-1] * past[2:]).sum(0))
        nodes = series[: ahead + REACH][::-1]
        places = self._places[:, None, None, None].astype(np.float32)
        nodes = nodes * _phasor(-self._turn[users] * places)
        self._nodes[users] = nodes.reshape(len(nodes), len(users), -1).swapaxes(0, 1)
        errors = surprise * np.cumsum(abs(response[:-1]) ** 2, 0) - noise
        errors = np.concatenate([(noise * (1 - gain))[None], errors])
        self._errors[users] = OVERSAMPLING * errors.mean(2).swapaxes(0, 1)

    def _places_for(self, leads: Reals) -> Reals:
        """The nodes' leads, which are extended if they do not surround these."""
        if (furthest := math.ceil(leads.max())) + REACH - 2 > self._places[-1]:
            self._plan(furthest)
        return self._places

    def _plan(self, furthest: int) -> None:
        users, delays, antennas = self._next.shape
        places = self._places = np.arange(1.0 - REACH, furthest + REACH - 1)
        kernels = np.sinc(WIDTHS[:, None, None] * (places[:, None] - places))
        self._interpolators = np.linalg.inv(kernels + 1e-4 * np.eye(len(places)))
        self._nodes = np.zeros((users, len(places), delays * antennas), np.complex64)
        self._errors = np.zeros((users, len(places) - REACH + 1, antennas))
        self._extrapolate(np.arange(users))

    def _restored(self, x: Singles) -> Complexes:
        return np.asarray(fft.ifft2(x, norm="ortho")[:, : self._subbands], np.complex128)


def _phasor(phases: NDArray[np.float32]) -> Singles:
    """exp(j phases), several times sooner than by `np.exp`."""
    return np.stack([np.cos(phases), np.sin(phases)], -1).view(np.complex64)[..., 0]
