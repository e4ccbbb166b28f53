"""One user's forecast for one step: by its track, by a stated bound on its motion, or none."""

import math
from typing import NamedTuple

import numpy as np

from safebeam.forecast.scatter import Scatter, white
from safebeam.forecast.track import Outlook
from safebeam.numerics.arrays import Complexes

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
    power, widest = np.vdot(band, band).real / len(band), level**2 * variances.max()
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


def by_bound(now: Verdict, doppler_hz: float, lead_ms: float, deviations: float) -> Verdict | None:
    """The channel as it is `now`, aged by Jakes' correlation; None if that leaves too little.

    Nothing is known of the directions in which it moves, so they count as white for interference,
    and as mostly its own for the signal.
    """
    n, angle = now.band.shape[1], min(2e-3 * math.pi * doppler_hz * lead_ms, _FIRST_TROUGH)
    fall = angle**2 / 4 * (1 - angle**2 / 16 * (1 - angle**2 / 36))  # 1 - J₀, a little over
    kept = 1 - max(deviations, 0) * math.sqrt(_ALONG * fall)
    if kept < _LEAST_HELD:
        return None
    power = np.vdot(now.band, now.band).real / now.band.size
    change = white(2 * fall * power * (1 + 2 / math.sqrt(n)), n).variances
    return Verdict(now.band, now.error._replace(variances=now.error.variances + change), kept**-2)
