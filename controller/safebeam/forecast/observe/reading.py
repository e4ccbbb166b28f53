"""What a sounding brings of one part: which entries were heard, and whether they are news."""

import math

from safebeam.forecast.state import LONG_GAP, Part, Track
from safebeam.numerics.arrays import Complexes, Flags, Reals, Singles
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.linalg import abs2, energy_of, inner

_SAME_CHANNEL = 0.25  # the squared correlation from which a row is a new look at the last one
_COARSE_FOR = 16  # soundings, after one stamp has been seen to cover several
_LEVELS, _JUMP = 16, 0.2  # soundings over which a level's moves are usual, and the most that counts
_JUNK = 6.0  # times the other subbands' innovation; an error in one direction passes that in 0.25%


@lean_kernel
def read(part: Part, track: Track, H: Complexes, k: int, stamp: float) -> bool:
    """Take user k's entries, of which those that were not sounded are NaN. Say if they are new."""
    energy = before = overlap = entries = 0.0
    same, sounded, repeated = part.measured > -math.inf, False, stamp == part.stamp
    for s, subband in enumerate(track.subbands):
        row, last = H[subband, k], track.newest[s]
        own, count = _energy(row)
        sounded, same = sounded or count > 0, same and _repeats(row, last)
        if own > 0 and track.misfit[s] < _JUNK:
            energy, entries = energy + own, entries + count
        if repeated:
            before, overlap = before + energy_of(last), overlap + abs(inner(last, row))
    size = math.sqrt(energy / entries)
    lost = not 1e-140 < size < 1e140
    if not sounded or (lost and repeated) or (same and (repeated or part.stated_noise > 0)):
        return False
    if repeated:
        part.coarse = _COARSE_FOR if overlap**2 > _SAME_CHANNEL * energy * before else part.coarse
    else:
        part.tick = stamp - part.stamp if stamp > part.stamp > -math.inf else part.tick
        part.stamp, part.coarse = stamp, max(part.coarse - 1, 0)
    if lost:
        track.gaps[:], part.whole = -1, False
        return False
    _keep(part, track, H, k, entries == track.newest.size)
    _follow_level(part, track, size)
    part.measured = stamp
    return not repeated


@lean_kernel
def _energy(row: Complexes) -> tuple[float, int]:
    """Of the entries that were sounded, and their number."""
    energy, count = energy_of(row), len(row)
    if math.isnan(energy):
        energy = 0.0
        for value in row:
            missing = math.isnan(value.real)
            energy, count = energy + (0.0 if missing else abs2(value)), count - missing
    return energy, count


@lean_kernel
def _repeats(row: Complexes, last: Complexes) -> bool:
    a = 0
    while a < len(row) and (row[a] == last[a] or math.isnan(row[a].real)):
        a += 1
    return a == len(row)


@lean_kernel
def _keep(part: Part, track: Track, H: Complexes, k: int, full: bool) -> None:
    """A subband that repeats bit for bit under a stated noise is a gap too."""
    part.whole = full
    for s, subband in enumerate(track.subbands):
        row, last, heard = H[subband, k], track.newest[s], track.heard[s]
        own, count = (1.0, len(row)) if full else _energy(row)
        fresh = own > 0 and not (part.stated_noise > 0 and _repeats(row, last))
        part.whole &= fresh
        waited = -1 if track.gaps[s] < 0 else track.gaps[s] + 1
        track.gaps[s] = 0 if fresh else -1 if count and not own else waited
        for a in range(len(row)):
            heard[a] = fresh and not math.isnan(row[a].real)
            last[a] = last[a] if math.isnan(row[a].real) else row[a]
    for a in range(len(track.deaf)):
        found = part.whole
        for s in range(0 if found else len(track.heard)):
            found |= track.heard[s, a]
        track.deaf[a] = 0 if found else track.deaf[a] + 1


@lean_kernel
def _follow_level(part: Part, track: Track, size: float) -> None:
    peak = 0.0
    for s in range(len(track.newest)):
        for a in range(track.newest.shape[1] if is_sound(track, s) else 0):
            power = abs2(track.newest[s, a]) * track.heard[s, a]
            peak = power if power > peak else peak
    if part.size and part.peak and peak:
        moves = abs(math.log(size / part.size)), abs(math.log(peak / part.peak)) / 2
        for j in range(2):
            part.moves[j] += (min(moves[j], _JUMP) - part.moves[j]) / _LEVELS
    part.size, part.peak = size, peak


@lean_kernel
def is_peak_scaled(part: Part) -> bool:
    """Whether reports seem scaled to their own peak, which then stands still as the mean moves."""
    return bool(part.moves[1] * _LEVELS < part.moves[0])


@lean_kernel
def screen(part: Part, track: Track, misses: Reals) -> bool:
    """Make a gap of each subband that keeps missing its forecast by far more than the others.

    `misses` are the squared distances of those that were heard. Returns whether any is such junk.
    """
    usual, found = math.inf, False
    for _ in range(2):
        total = count = 0.0
        for s, miss in enumerate(misses):
            if track.gaps[s] == 0 and miss < _JUNK / 2 * usual:
                total, count = total + miss, count + 1
        usual = total / count
    for s, miss in enumerate(misses):
        if track.gaps[s] == 0 and usual > 0:
            track.misfit[s] += (min(miss / usual, 4 * _JUNK) - track.misfit[s]) / 2
            if track.misfit[s] >= _JUNK:
                track.heard[s], track.gaps[s], part.whole, found = False, LONG_GAP, False, True
    return found


@lean_kernel
def is_sound(track: Track, s: int) -> bool:
    """Whether a subband was heard, and has not lately been junk."""
    return bool(track.gaps[s] == 0 and track.misfit[s] < _JUNK)


@lean_kernel
def distance(row: Singles, heard: Flags, factor: complex, expected: Singles) -> float:
    """The squared one from `factor` times `expected`, over the entries that were `heard`."""
    total = 0.0
    for a in range(len(row)):
        total += abs2(row[a] - factor * expected[a]) * heard[a]
    return total
