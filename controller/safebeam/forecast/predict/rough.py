"""How much of a user's channel could be forecast, from its scores alone and at little cost."""

from safebeam.forecast.observe.gate import is_suspect
from safebeam.forecast.predict.calibration import is_scored
from safebeam.forecast.predict.part import Statement, distrust, doubt_of, held_share
from safebeam.forecast.predict.window import Window, age_of, cycles_of, lead_of, span_of
from safebeam.forecast.state import LEADS, Parts, User, track_at
from safebeam.numerics.compiled import lean_kernel

_LEAST = 0.01  # of its power, which a scored user counts as having, so that it is never left out


@lean_kernel
def foreseeable(
    user: User, loop: User, parts: Parts, statement: Statement, k: int, window: Window
) -> tuple[float, float]:
    """A row's power that would be predicted, and the rest. With the lead it falls to as scored."""
    known = total = width = 0.0
    index = user.part
    while index:
        part, track, index = parts[index], track_at(parts[index].track), parts[index].next
        span, share, n = span_of(user, part, statement, window), 0.0, len(track.deaf)
        lead, noise = lead_of(part, track, span), statement.variances[k] * statement.raw
        if part.modes and is_scored(track, 0) and is_scored(track, lead):
            energy = -n * part.noise
            for each in track.energies:
                energy += each
            share = min(max(track.scores[lead].delivered / energy, _LEAST), 1.0)
            share **= min(age_of(part, span) / part.interval / LEADS[lead], 1.0)
            doubt = doubt_of(part, track, span) * distrust(loop, statement, part.plausible)
            share = max(share * (1 - doubt) ** 2, _LEAST)
        elif statement.stated:
            share = held_share(cycles_of(part, statement, span), statement.outage[k]) ** 2
        power = len(track.gaps) * n * max(part.size**2 - noise, 0.1 * noise)
        known += power * share * (not (is_suspect(part) and part.modes))
        total, width = total + power, width + len(track.gaps)
    return (known / width, (total - known) / width) if width else (0.0, 0.0)
