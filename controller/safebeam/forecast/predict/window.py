"""The times for which beams are wanted, as one part of a user's band sees them."""

import math

from safebeam.forecast.predict.calibration import lead_index
from safebeam.forecast.predict.part import Statement
from safebeam.forecast.state import Part, Track, User, ring
from safebeam.numerics.compiled import lean_kernel

Window = tuple[float, float]  # when beams start and stop being used, in ms


@lean_kernel
def span_of(user: User, part: Part, statement: Statement, window: Window) -> Window:
    """A window of NaN is the time of the estimates. If their error is not stated, noise and motion
    cannot be told apart in less than one interval, so then it runs until the next.
    """
    start, end = window
    if math.isnan(start):
        return user.measured, user.measured + part.interval * (not statement.stated)
    return start, end + part.tick * (part.coarse > 0 and end != part.measured)


@lean_kernel
def age_of(part: Part, span: Window) -> float:
    return float(max(abs(span[0] - part.measured), abs(span[1] - part.measured)))


@lean_kernel
def is_present(part: Part, statement: Statement, span: Window) -> bool:
    """Whether the newest estimate is of this very time, and its error is known."""
    return bool(statement.stated and span[1] == part.measured)


@lean_kernel
def cycles_of(part: Part, statement: Statement, span: Window) -> float:
    """By which the fastest ray may have turned since the newest estimate; NaN if not stated."""
    present = is_present(part, statement, span)
    return 0.0 if present else age_of(part, span) * statement.doppler_hz / 1e3


@lean_kernel
def lead_of(part: Part, track: Track, span: Window) -> int:
    """The index of the lead that covers `span`. From now on that lead is scored."""
    newest = track.times[ring(part, 0, len(track.times))]
    index = lead_index(max(newest - span[0], span[1] - newest) / part.interval)
    part.asked |= 1 << index
    return index
