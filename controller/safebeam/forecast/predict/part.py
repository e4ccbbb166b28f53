"""One part's mean and error over a window, by its model and its scores."""

import math
from typing import NamedTuple

from safebeam.forecast.modes import Work, add_powers, to_band
from safebeam.forecast.observe.alignment import GAIN
from safebeam.forecast.predict.calibration import calibrate, caution, overshoot, regress
from safebeam.forecast.predict.doubt import discount, distrust, doubt_of
from safebeam.forecast.predict.level import level_of
from safebeam.forecast.predict.scoring import shrinkage
from safebeam.forecast.predict.statement import Statement
from safebeam.forecast.predict.wiener import predict
from safebeam.forecast.predict.window import Span, leads_of
from safebeam.forecast.state import LONG_GAP, Part, Track, ring
from safebeam.numerics.arrays import Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.linalg import abs2

MOST_BIAS = 3.0  # times the signal that is really there, which an error may seem to carry


class Modelled(NamedTuple):
    """What goes with a part's forecast."""

    backoff: float  # on the SINR target, 1 or more
    scale: float  # the factor from `Work.band` to the mean
    unseen: bool  # whether aliasing may hide in it


class _Along(NamedTuple):
    """Powers along a forecast, in the record's units."""

    mean: float
    claimed: float  # of the error that is designed for
    real: float  # of the error that is surely the channel's own


@lean_kernel
def by_model(
    part: Part,
    track: Track,
    statement: Statement,
    k: int,
    index: int,
    span: Span,
    work: Work,
    variances: Reals,
) -> Modelled:
    """Fill `work.band` and the `variances`, for a `span` that the lead at `index` covers.

    A larger error is not a safer one, since it also seems to carry signal. So whatever is added to
    it for caution, or may be only the estimates' noise, raises the target by as much as it carries.
    """
    target = statement.outage[k]
    gain = math.exp(track.offsets[ring(part, 0, len(track.times)), GAIN])
    noise = part.noise / gain**2
    raw = statement.raw or (part.raw and not statement.stated)
    stated = part.usual_stated if raw and part.usual_stated > 0 else statement.variances[k]
    stated /= (gain * part.unit) ** 2

    start, end = leads_of(part, track, span)
    predict(part, track, 0, start, end, work)
    calibrate(track, index, noise, stated, work.sums.expected, variances)
    widening = caution(part, track, index, target, noise, variances)
    regress(part, track, index, work, variances)
    doubt = doubt_of(part, track, span)
    doubted = doubt * distrust(statement, k, part.plausible)
    if doubted:
        discount(part, track, doubted, noise, work, variances)
    to_band(part, track, work)

    shrink = shrinkage(track, index)
    perhaps_noise = 0.5 * noise if raw else noise
    along = _along(part, track, shrink, widening, perhaps_noise, work, variances)
    backoff = min(overshoot(track, index, target, along.mean, along.claimed), MOST_BIAS**2)
    seeming = along.mean + along.claimed + (0.0 if raw else stated)
    backoff *= seeming / max(along.mean + along.real, seeming / MOST_BIAS**2)

    level = level_of(part, track, statement, k)
    for j in range(len(variances)):
        variances[j] *= widening * level**2
    if not part.whole:
        _leave_unheard_out(part, track, work, variances)
    return Modelled(backoff, level * shrink, doubt > 0)


@lean_kernel
def _along(
    part: Part,
    track: Track,
    shrink: float,
    widening: float,
    perhaps_noise: float,
    work: Work,
    variances: Reals,
) -> _Along:
    """Each direction counts by the forecast's power in it, which is left in `work.sums`."""
    powers = work.sums.power
    powers[:] = 0.0
    add_powers(work.halfway, part.directions, 1 / len(work.band), powers)
    mean = 1e-300
    claimed = 1e-300
    real = 1e-300
    for j, variance in enumerate(variances):
        power = shrink**2 * powers[j]
        mean += power
        claimed += power * widening * variance
        real += power * (min(variance, track.energies[j]) - perhaps_noise)
    return _Along(mean, claimed / mean, real / mean)


@lean_kernel
def _leave_unheard_out(part: Part, track: Track, work: Work, variances: Reals) -> None:
    """An entry that has long gone unheard may hold anything: it has no mean, and is all error."""
    for a in range(track.ages.shape[1]):
        unheard = False
        for s, gap in enumerate(track.gaps):
            if 0 <= gap < LONG_GAP and track.ages[s, a] >= LONG_GAP:
                unheard = True
                work.band[s, a] = 0
        if unheard:
            for j in range(len(variances)):
                variances[j] += abs2(track.space[j, a]) * part.size**2


@lean_kernel
def gap_factor(part: Part, track: Track, span: Span, work: Work) -> float:
    """On the error of an entry in a short gap, as if nothing had been heard since it began."""
    oldest = 0
    for s, gap in enumerate(track.gaps):
        if 0 <= gap < LONG_GAP:
            for age in track.ages[s]:
                if age < LONG_GAP:
                    oldest = max(oldest, int(age))
    if not oldest:
        return 1.0
    start, end = leads_of(part, track, span)
    predict(part, track, 0, start, end, work)
    fresh = work.sums.expected.sum() + 1e-300
    predict(part, track, 0, start + oldest, end + oldest, work)
    return float(max(work.sums.expected.sum() / fresh, 1.0))
