"""One sounding's way into its users' records."""

import math

import numpy as np

from safebeam.forecast.modes import ENERGY, EXPECTED, Work, new_work, to_band, to_modes
from safebeam.forecast.observe.alignment import GAIN, PHASE, SLOPE, align, distortion
from safebeam.forecast.observe.gate import has_changed, innovation, is_outlier, start_again, startle
from safebeam.forecast.predict.calibration import EVIDENCE, compare, score
from safebeam.forecast.predict.wiener import predict
from safebeam.forecast.state import LEADS, REACH, Tracks, User, Users, ring, track_of
from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lanes import WIDTH, as_singles, gather
from safebeam.numerics.linalg import energy_of, inner

FIRST_FIT = 4  # estimates
SETTLED = 16  # estimates, from which a record shows how its channel moves

_SAME_CHANNEL = 0.25  # the squared correlation from which a row is a new look at the last one
_COARSE_FOR = 16  # soundings, after one stamp has been seen to cover several
_LEAP = 30.0  # a factor in amplitude which no fade explains, for a record that has no gate yet
_CLEAR = 4.0  # times its noise, from which a weak estimate may be the channel at another gain
_FADING = 0.998  # of the evidence at a lead that an estimate does not score


@lean_kernel
def observe(
    arena: Indices,
    slots: Indices,
    users: Users,
    tracks: Tracks,
    H: Complexes,
    stamps: Reals,
    noises: Reals,
    fresh: Reals,
) -> None:
    """Take in each user's rows of `H`.

    Args:
        stamps: In ms. A NaN is one later than the last, so that untimed estimates count as even.
        noises: The variance of each user's entries, or NaN.
        fresh: Gets the stamp of each user whose rows are new, and else NaN.
    """
    work = new_work(arena, tracks)
    for k, slot in enumerate(slots):
        user, track = users[slot], track_of(tracks, slot)
        stamp = max(user.stamp, 0.0) + 1 if math.isnan(stamps[k]) else stamps[k]
        user.stated_noise, fresh[k] = noises[k], math.nan
        size = _read(user, track, H, k, stamp)
        if size:
            fresh[k] = stamps[k]
            _record(user, track, size, work)


@lean_kernel
def reproject(arena: Indices, slots: Indices, users: Users, tracks: Tracks) -> None:
    """After a new model, find the coefficients of as many estimates as these users' last had."""
    work = new_work(arena, tracks)
    for slot in slots:
        user, track = users[slot], track_of(tracks, slot)
        for age in range(user.projected):
            _project(user, track, ring(user, age, len(track.times)), work)
            _store(user, track, age, work)


@lean_kernel
def _read(user: User, track: Tracks, H: Complexes, k: int, stamp: float) -> float:
    """The root mean square of user k's entries if they are a new estimate, and else 0."""
    energy = before = overlap = entries = 0.0
    same = user.measured > -math.inf
    for s in range(len(H)):
        row, last = H[s, k], track.newest[s]
        own = energy_of(row)
        energy, entries = energy + own, entries + len(row) * (own > 0)
        if stamp == user.stamp:
            before, overlap = before + energy_of(last), overlap + abs(inner(last, row))
        for a in range(len(row) if same else 0):
            same &= row[a] == last[a]
    size = math.sqrt(energy / entries)
    lost, repeated = not 1e-140 < size < 1e140, stamp == user.stamp
    if (lost and repeated) or (same and (repeated or user.stated_noise > 0)):
        return 0.0
    if repeated:
        user.coarse = _COARSE_FOR if overlap**2 > _SAME_CHANNEL * energy * before else user.coarse
    else:
        user.tick = stamp - user.stamp if stamp > user.stamp > -math.inf else user.tick
        user.stamp, user.coarse = stamp, max(user.coarse - 1, 0)
    for s in range(len(H)):
        track.heard[s] = not lost and (entries == track.newest.size or energy_of(H[s, k]) > 0)
        given, kept = H[s, k].view(np.float64), track.newest[s].view(np.float64)
        for part in range(0 if lost else len(kept)):
            kept[part] = given[part]
    user.measured = user.measured if lost else stamp
    return 0.0 if lost or repeated else size


@lean_kernel
def _record(user: User, track: Tracks, size: float, work: Work) -> None:
    """Gate the newest estimate, and add it to the record."""
    lead, leap = user.stamp - track.times[ring(user, 0, len(track.times))], size / user.unit
    leaps = not 1 / _LEAP < leap < _LEAP
    lapsed = not user.taken or lead <= 0 or (user.modes and lead > REACH * user.interval)
    if lapsed or (leaps and (user.gated < EVIDENCE or not user.modes)):
        _restart(user, track, 0, size)
    elif user.modes:
        found = _innovation(user, track, _write(user, track), lead / user.interval, leap, work)
        outlier = is_outlier(user, found)
        if has_changed(user, found, work.sums):
            _restart(user, track, 0 if leaps else min(user.run, user.taken, FIRST_FIT), size)
        elif outlier:
            return
    if user.modes:
        _calibrate(user, track, work)
    else:
        _write(user, track)
    user.head, user.taken = user.head + 1, user.taken + 1
    if user.modes:
        user.projected = min(user.projected + 1, track.modal.shape[1])
        _store(user, track, 0, work)


@lean_kernel
def _restart(user: User, track: Tracks, keep: int, size: float) -> None:
    """Drop the model, and all but the `keep` newest estimates.

    A channel that has jumped may well go on moving as it did. So a settled record leaves its motion
    and the calibration of that, on trial.
    """
    user.inherits = user.taken >= SETTLED and user.modes > 0
    if not user.inherits:
        user.gated = 0
        for index in range(len(LEADS)):
            track.scores[index].count = 0.0
    start_again(user)
    user.due = 1 if user.inherits else FIRST_FIT
    if not keep:
        user.noise, user.unit = user.noise * (user.unit / size) ** 2, size
    user.epoch, user.taken, user.modes = user.epoch + 1, keep, 0


@lean_kernel
def _write(user: User, track: Tracks) -> int:
    """Put the newest estimate in the place after the record's last, with that one's offsets."""
    last, index = ring(user, 0, len(track.times)), ring(user, -1, len(track.times))
    rows, scale, track.times[index] = track.rows[index], 1 / user.unit, user.stamp
    for kind in range(3):
        track.offsets[index, kind] = track.offsets[last, kind] if user.modes else 0.0
    given, kept = track.newest.reshape(-1).view(np.float64), rows.reshape(-1).view(np.float32)
    for part in range(len(kept)):
        kept[part] = scale * given[part]
    return index


@lean_kernel
def _innovation(
    user: User, track: Tracks, index: int, lead: float, leap: float, work: Work
) -> float:
    """That of the estimate at `index`. `work` then has its comparison with the forecast.

    An outlier is tried again with all its offsets found anew, since a radio may jump in them.
    """
    wanted = track.compensated[PHASE], track.compensated[SLOPE], track.compensated[GAIN]
    for attempt in range(2):
        predict(user, track, 0, lead, lead, work)
        heard = _compensate(user, track, index, wanted, work)
        _project(user, track, index, work)
        compare(user, track, _noise(user, track, index), heard, work)
        found = innovation(work.sums)
        if not is_outlier(user, found):
            if attempt:
                startle(user)
            break
        if leap**2 < _CLEAR * user.noise:
            break
        wanted = True, True, True
    return found


@lean_kernel
def _compensate(
    user: User, track: Tracks, index: int, wanted: tuple[bool, bool, bool], work: Work
) -> float:
    """Find the `wanted` offsets, fill gaps with the forecast, and return the share heard."""
    heard = 0
    for flag in track.heard:
        heard += flag
    if heard == len(track.heard) and not (wanted[PHASE] or wanted[GAIN]):
        return 1.0
    to_band(user, track, work)
    error = 0.0
    for variance in work.sums[EXPECTED]:
        error += user.usual * (variance + _noise(user, track, index))
    align(track, index, work.band, error, wanted, work.halfway.reshape(work.halfway.size))
    for s in range(len(track.heard)):
        if not track.heard[s]:
            factor = distortion(track.offsets[index], track.places[s])
            for a in range(work.band.shape[1]):
                track.rows[index, s, a] = factor * work.band[s, a]
    return heard / len(track.heard)


@lean_kernel
def _noise(user: User, track: Tracks, index: int) -> float:
    return float(user.noise * math.exp(-2 * track.offsets[index, GAIN]))


@lean_kernel
def _project(user: User, track: Tracks, index: int, work: Work) -> None:
    """The coefficients of the estimate at `index`, without its offsets, into `work.seen`."""
    band, offsets = track.rows[index], track.offsets[index]
    if offsets[PHASE] or offsets[SLOPE] or offsets[GAIN]:
        for s in range(len(band)):
            inverse = np.complex64(1 / distortion(offsets, track.places[s]))
            for a in range(band.shape[1]):
                work.band[s, a] = inverse * band[s, a]
        band = work.band
    to_modes(user, track, band, work)


@lean_kernel
def _store(user: User, track: Tracks, age: int, work: Work) -> None:
    modal, place = as_singles(track.modal), ring(user, age, track.modal.shape[1])
    for group in range(-(-user.modes // WIDTH)):
        for tile in range(len(work.seen)):
            modal[group, place, tile] = gather(work.seen[tile], track.order[group], ())


@lean_kernel
def _calibrate(user: User, track: Tracks, work: Work) -> None:
    """Score the next interval, each lead that was asked for, and the shortest without evidence."""
    capacity, heard = len(track.times), 0.0
    noise, eager = _noise(user, track, ring(user, -1, capacity)), True
    for flag in track.heard:
        heard += flag / len(track.heard)
    score(track, 0, heard * noise, work.sums)
    for j in range(len(track.energies)):
        change = work.sums[ENERGY, j] - track.energies[j]
        track.energies[j] += change * 2 / (track.scores[0].count + 1)
    skip = 0
    for index in range(1, len(LEADS)):
        scores, lead = track.scores[index], 0.0
        while skip < user.projected:
            lead = (user.stamp - track.times[ring(user, skip, capacity)]) / user.interval
            if lead > 0.9 * LEADS[index]:
                break
            skip += 1
        asked, lacking = user.asked >> index & 1, eager and scores.count < EVIDENCE
        taps = min(user.taken - skip, work.ages.shape[1])  # that a forecast would have had
        if (asked or lacking) and 0 < taps <= user.projected - skip and lead < REACH:
            predict(user, track, skip, lead, lead, work)
            compare(user, track, noise, heard, work)
            score(track, index, heard * noise, work.sums)
        else:
            scores.count *= _FADING
        eager &= not lacking
    user.asked = 0
