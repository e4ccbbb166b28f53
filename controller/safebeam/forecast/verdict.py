"""One user's forecast for one step: by its track, by a stated bound on its motion, or none."""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from safebeam.forecast.scatter import Scatter
from safebeam.forecast.track import Outlook
from safebeam.numerics.arrays import Complexes, Flags

_NEGLIGIBLE = 3e-4  # of a row's power: a white error this small lets no interference through
_MOST_LUCK = 3.0  # times the signal that is really there, which an error may seem to carry
_TURNED = 2.0  # makes up for a Rayleigh amplitude, which turning shows as half steady
_RARE = 4.0  # likewise, for each factor of ten by which the target is under 0.1
_ALONG = 0.7  # of the change in an unknown channel, the share that may lie along the channel
_LEAST_HELD = 0.45  # of its amplitude, which a channel must keep for a bound alone to serve
_FIRST_TROUGH = 3.83  # of J₀; a bound on the correlation never rises again


class Verdict(NamedTuple):
    """In the caller's units."""

    band: Complexes  # (subbands, antennas)
    error: Scatter  # on top of a stated one, unless that is measurement noise
    backoff: float  # a factor on the SINR target, 1 or more


def by_track(
    outlook: Outlook, stated: float, raw: bool, outage: float, any_luck: bool
) -> Verdict | None:
    """None if the signal would be mostly luck, unless `any_luck` is better than none.

    A larger error is not a safer one, since it also seems to carry signal. So whatever is added to
    it for doubt, or may be only the estimates' noise, raises the target by as much as it carries.
    """
    band, space, (variances, caution, shrink), noise, level, turned = outlook
    band = (shrink * level) * band
    power, widest = float(np.vdot(band, band).real) / len(band), level**2 * max(variances.tolist())
    claimed = power + caution * widest + (0.0 if raw else stated)
    real = power + widest - (0.5 if raw else 1.0) * level**2 * noise
    if any_luck:
        real = max(real, claimed / _MOST_LUCK**2)
    elif not claimed < _MOST_LUCK * real:
        return None
    error = Scatter(space, (caution * level**2) * variances, _NEGLIGIBLE * power)
    # Turning makes a fading amplitude look like a steady one, whose deep fades are rarer.
    # And where error is much of the signal, a rare target rests on a tail that was barely seen.
    doubt = turned * _TURNED + _RARE * max(-math.log10(outage) - 1, 0)
    flattery = 1 + doubt * (widest / (power + widest)) ** 2
    return Verdict(band, error, claimed / real * flattery)


@lru_cache(maxsize=256)
def normal_deviations(outage: float) -> float:
    """How many standard deviations below its mean a Gaussian has this quantile."""
    return -NormalDist().inv_cdf(min(outage, 0.999))


def ageing_bound(doppler_hz: float, lead_ms: float, outage: float, n: int) -> tuple[float, float]:
    """By Jakes' correlation: a white error over the mean gain, and a back-off that may be infinite.

    Nothing is known of the directions in which the channel moves, so they count as white for
    interference, and as mostly its own for the signal.
    """
    angle = min(2e-3 * math.pi * doppler_hz * lead_ms, _FIRST_TROUGH)
    fall = angle**2 / 4 * (1 - angle**2 / 16 * (1 - angle**2 / 36))  # 1 - J₀, a little over
    kept = 1 - max(normal_deviations(outage), 0) * math.sqrt(_ALONG * fall)
    return 2 * fall * (1 + 2 / math.sqrt(n)), kept**-2 if kept >= _LEAST_HELD else math.inf


def by_bound(now: Verdict, doppler_hz: float, lead_ms: float, outage: float) -> Verdict | None:
    """The channel as it is `now`, aged; None if that leaves too little."""
    change, backoff = ageing_bound(doppler_hz, lead_ms, outage, now.band.shape[1])
    if backoff == math.inf:
        return None
    variances = now.error.variances + change * np.vdot(now.band, now.band).real / now.band.size
    return Verdict(now.band, now.error._replace(variances=variances), backoff)


def across_subbands(verdict: Verdict, heard: Flags, width: float) -> Verdict:
    """Widen the error by the change from a subband's middle to its edge, as neighbours show it."""
    band, (space, variances, negligible), backoff = verdict
    pairs = np.flatnonzero(heard[1:] & heard[:-1])
    pairs = pairs[:: len(pairs) // 32 + 1]
    lower, upper = band[pairs], band[pairs + 1]
    turns = np.exp(-1j * np.angle(np.vecdot(lower, upper)))
    steps = (upper * turns[:, None] - lower) @ space.conj().T
    # Turning hid half of the change along the channel, which in a narrow one is half of it all.
    change = width**2 / 4 * 1.5 * np.vecdot(steps.T, steps.T).real / max(len(pairs), 1)
    luck = 1 + change.max() * len(band) / max(np.vdot(band, band).real, 1e-300)
    return Verdict(band, Scatter(space, variances + change, negligible), backoff * luck)
