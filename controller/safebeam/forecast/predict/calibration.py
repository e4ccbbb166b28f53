"""What a user's scores say of its next forecast: how far to shrink it, and what error to allow."""

import math

from safebeam.forecast.modes import Work
from safebeam.forecast.observe.alignment import PHASE
from safebeam.forecast.predict.scoring import NEWEST_SHARE, shrinkage
from safebeam.forecast.state import LEADS, Part, Track, tally_at
from safebeam.numerics import normal
from safebeam.numerics.arrays import Reals
from safebeam.numerics.compiled import lean_kernel

EVIDENCE = 5  # scores at a lead, before anything is promised at it

_POOLING = 8.0  # scores' worth of belief that a direction is as wrong as all of them together
_MOST_LOOKS = 12  # subbands that count as separate evidence
_MOST_SPREAD = 4.0  # directions that do
_LEAST_EXPLAINED = 0.01  # of its power: a user that has a forecast can be promised something
_STARTLE = 0.7  # recent innovations count where this share of them is above the usual ones


@lean_kernel
def lead_index(lead: float) -> int:
    """The first of the `LEADS` that covers `lead`, or their number."""
    index = 0
    while index < len(LEADS) and not lead <= LEADS[index] + 1e-6:
        index += 1
    return index


@lean_kernel
def is_scored(track: Track, index: int) -> bool:
    """Evidence fades, so half a score's worth may be missing."""
    return bool(index < len(LEADS) and track.scores[index].count > EVIDENCE - 0.5)


@lean_kernel
def explained_share(part: Part, track: Track, index: int, lead: float, doubt: float) -> float:
    """The share of a channel's power that has arrived along its forecasts.

    It falls from 1 to what was scored at the lead of this `index`, as the `lead` grows to that. An
    aliased ray's correlation may fall by `doubt` besides.
    """
    energy = track.energies.sum() - len(track.energies) * part.noise
    scored = track.scores[index].delivered / energy if energy > 0 else 0.0
    scored = min(max(scored, _LEAST_EXPLAINED), 1.0)
    share = scored ** min(lead / LEADS[index], 1.0)
    return float(max(share * (1 - doubt) ** 2, _LEAST_EXPLAINED))


@lean_kernel
def _evidence(track: Track, index: int) -> float:
    """The independent scores at a lead. Subbands add to them, and long forecasts overlap."""
    looks = min(len(track.gaps), _MOST_LOOKS)
    return float(track.scores[index].count * math.sqrt(looks / LEADS[index]))


@lean_kernel
def regress(part: Part, track: Track, index: int, work: Work, variances: Reals) -> None:
    """Shrink each direction of a forecast to the share of it that has arrived, or a little more.

    A young model passes noise in weak directions, and beams between close users would rest on it.
    """
    tally = tally_at(track, index)
    shrink = shrinkage(track, index)
    evidence = _evidence(track, index)
    kept = work.factors
    for j in range(len(variances)):
        power = tally.promised[j] * shrink**2 + 1e-300
        arrived = max(tally.arrived[j] * shrink / power, 0.0)
        doubt = math.sqrt(tally.seen[j] / (2 * power * evidence))
        kept[j] = min(arrived + doubt, 1.0)
        unit = (work.sums.expected[j] + part.noise) / tally.expected[j]
        gone = (1 - kept[j]) ** 2 * power * unit
        variances[j] -= min(gone, variances[j] / 2)
    for tile in range(len(work.mean)):
        for mode in track.order.reshape(-1)[: part.modes]:
            work.mean[tile, mode] *= kept[mode % len(kept)]


@lean_kernel
def overshoot(track: Track, index: int, target: float, power: float, variance: float) -> float:
    """The back-off for a forecast of this `power`, whose error has this `variance` along it.

    A forecast that is large tends to be too large, and those are the ones that get served. Errors
    by direction do not show that, so the quantile of the amplitude is taken from the scores along
    it. Compensating a phase bends the channel, so there the error grows with the forecast.
    """
    scores = track.scores[index]
    excess = max(scores.strayed / scores.implied, 1.0)
    if track.compensated[PHASE]:
        usual_power = shrinkage(track, index) ** 2 * scores.promised
        excess = max(power / usual_power, excess)
    fall = max(normal.deviations(target), 0.0) * math.sqrt(max(variance, 0.0) / 2)
    further = fall * (math.sqrt(excess) - 1)
    amplitude = math.sqrt(power + variance / 2)
    quantile = max(amplitude - fall, further * 1.01, 1e-150)
    return float((quantile / (quantile - further)) ** 2)


@lean_kernel
def calibrate(
    track: Track, index: int, noise: float, stated: float, expected: Reals, out: Reals
) -> None:
    """Write each direction's variance: the `expected` one, times what scores have shown of those.

    Of the estimates' `noise`, only the `stated` part is known not to be the channel's own.
    """
    tally = tally_at(track, index)
    evidence = _evidence(track, index)
    own = evidence / (evidence + _POOLING)
    for j in range(len(out)):
        ratio = own * tally.seen[j] / tally.expected[j] + (1 - own) * track.scores[index].ratio
        out[j] = ratio * (expected[j] + noise) - min(ratio * noise, stated)


@lean_kernel
def caution(
    part: Part, track: Track, index: int, target: float, noise: float, variances: Reals
) -> float:
    """The factor on `variances` for few scores, and for errors that have only just grown.

    It grows for a rarer outage target, as Student's quantiles do.
    """
    total = 1e-150
    squares = 1e-300
    for variance in variances:
        total += variance
        squares += variance**2
    evidence = _evidence(track, index) * min(total**2 / squares, _MOST_SPREAD)
    for_few = 1 + 1 / math.sqrt(evidence) - math.log(target) / evidence
    for_jolts = _STARTLE * part.recent / part.usual
    for_staleness = 1 + _plain_surplus(part, track, noise, variances) / total
    return float(for_few * max(for_jolts, for_staleness))


@lean_kernel
def _plain_surplus(part: Part, track: Track, noise: float, variances: Reals) -> float:
    """How far the newest errors exceed the usual ones, beyond one deviation of their sampling.

    A model's error grows until it is refitted, as the channel leaves its bases. With many antennas
    and subbands an error varies little about its level, so a design for the mean level would fail
    whenever the level is above that. There the newest scores also show the level well.
    """
    num_subbands = len(track.gaps)
    num_tiles = track.modal.shape[2]
    fades = part.looks * num_tiles
    sampling = 0.0  # the variance of one score
    for variance in variances:
        sampling += variance**2 / fades
        sampling += (2 * variance + noise) * noise / num_subbands
    deviation = math.sqrt(sampling * NEWEST_SHARE / (2 - NEWEST_SHARE))
    return float(max(track.scores[0].surplus - deviation, 0.0))
