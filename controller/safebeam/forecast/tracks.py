"""Each user's recent CSI, and the record of how well each predictor did on it.

Every estimate is kept twice: as it came, and turned to the phase of the one before. A common phase
does not affect SINR, and real radios scramble it; where they do not, the untouched copy predicts
better. Each predictor runs on both, errors are measured after aligning phase, and the best wins.
"""

import math
from typing import NamedTuple

import numpy as np

from safebeam.forecast.predictors import ORDER, bessel_j0, fit
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, cholesky, inner

DEPTH = 48  # estimates kept
EVIDENCE = 10  # errors measured before they support a promise

_LONG_MEMORY, _SHORT_MEMORY = 200, 10  # in errors; the larger average counts
# After a user's first errors, only every few are shown to the predictors that are not in use.
_SETTLED, _STRIDE, _CONTEST_MEMORY = 24, 6, 60
_OUTLIER = 10.0  # one error counts as at most this many times the average
_WHITE = 0.15  # errors count as white up to this squared spread of their relative eigenvalues

# A predictor's record holds averages: its error over what its model expects, with a long and a
# short memory; the same along the channel itself, where a change of gain lies; and for `_gain`.
_LONG, _SHORT, _ALONG, _OVERLAP, _POWER = range(5)


class Tracks(NamedTuple):
    """Per-user state. All zeros is a user of whom nothing is known."""

    history: Complexes  # (users, 2, DEPTH, antennas) a ring: untouched, and aligned
    length: Indices  # (users,) estimates in it
    scored: Indices  # (users,) errors measured
    records: Reals  # (users, 2, models, 5) see `_LONG`
    best: Indices  # (users, 2) the copy and the model with the least error
    live: Reals  # (users, 5) the record of whichever was in use
    shape: Complexes  # (users, antennas, antennas) the errors' covariance, at any scale


def empty_tracks(num_users: int, num_antennas: int, num_models: int) -> Tracks:
    return Tracks(
        history=np.zeros((num_users, 2, DEPTH, num_antennas), np.complex128),
        length=np.zeros(num_users, np.intp),
        scored=np.zeros(num_users, np.intp),
        records=np.zeros((num_users, 2, num_models, 5)),
        best=np.zeros((num_users, 2), np.intp),
        live=np.zeros((num_users, 5)),
        shape=np.zeros((num_users, num_antennas, num_antennas), np.complex128),
    )


@kernel
def _turn(row: Complexes, towards: Complexes) -> complex:
    """The unit factor that brings `row` closest to `towards`."""
    overlap = inner(row, towards)
    size = math.sqrt(abs2(overlap))
    return overlap * (1 / size) if 0 < size < math.inf else 1 + 0j


@kernel
def _combine(ring: Complexes, newest: int, weights: Reals, row: Complexes) -> None:
    for a in range(len(row)):
        row[a] = 0
    for j in range(ORDER):
        slot = (newest + j) % DEPTH
        for a in range(len(row)):
            sample = ring[slot, a]
            row[a] += complex(weights[j] * sample.real, weights[j] * sample.imag)


@kernel
def remember(tracks: Tracks, newest: int, H: Complexes, is_new: bool) -> None:
    """Put `H` in slot `newest` of the ring; the slots after it are older."""
    for i in range(len(H)):
        turn = _turn(H[i], tracks.history[i, 1, (newest + 1) % DEPTH])
        for a in range(H.shape[1]):
            tracks.history[i, 0, newest, a] = H[i, a]
            tracks.history[i, 1, newest, a] = turn * H[i, a]
        tracks.length[i] = max(tracks.length[i] + is_new, 1)


@kernel
def _gain(record: Reals) -> float:
    """The least-squares factor on a predictor whose model overrates its own accuracy."""
    return min(record[_OVERLAP] / record[_POWER], 1.0) if record[_POWER] > 0 else 1.0


@kernel
def _tally(record: Reals, count: int, guess: Complexes, row: Complexes, expected: float) -> None:
    """Add one prediction to a predictor's `record`."""
    power, overlap = inner(guess, guess).real, math.sqrt(abs2(inner(guess, row)))
    actual, gain = inner(row, row).real, _gain(record)
    if not 0 < power < 1e12 * actual:
        power, overlap = 1e-12 * actual, 0.0
    miss = max(actual - 2 * gain * overlap + gain**2 * power, 1e-14 * actual)
    miss /= (len(row) - 0.5) * expected  # aligning hides one real dimension
    along = 2 * (overlap - gain * power) ** 2 / (power * expected)
    usual = _OUTLIER * max(record[_LONG], record[_SHORT], record[_ALONG], 1e-3 * miss)
    trust = min(1.0, usual / miss) if count > 3 else 1.0
    slow = 1 / min(count, _LONG_MEMORY)
    record[_SHORT] += (trust * miss - record[_SHORT]) / min(count, _SHORT_MEMORY)
    record[_LONG] += slow * (trust * miss - record[_LONG])
    record[_ALONG] += slow * (trust * along - record[_ALONG])
    record[_OVERLAP] += slow * (trust * overlap - record[_OVERLAP])
    record[_POWER] += slow * (trust * power - record[_POWER])


@kernel
def _contest(
    tracks: Tracks, i: int, newest: int, row: Complexes, weights: Reals, expected: Reals
) -> None:
    """Score every predictor on user i's new estimate, and put the best one in use."""
    count, guess, least = tracks.scored[i], np.empty_like(row), math.inf
    rounds = min(count, _SETTLED + max(count - _SETTLED, 0) // _STRIDE, _CONTEST_MEMORY)
    before = tracks.records[i, tracks.best[i, 0], tracks.best[i, 1]]
    for copy in range(2):
        ring = tracks.history[i, copy]
        for m in range(len(weights)):
            record = tracks.records[i, copy, m]
            _combine(ring, newest, weights[m], guess)
            _tally(record, rounds, guess, row, expected[m])
            error = max(record[_LONG], record[_ALONG]) * expected[m]
            if error < least:
                least, tracks.best[i, 0], tracks.best[i, 1] = error, copy, m
    record, live = tracks.records[i, tracks.best[i, 0], tracks.best[i, 1]], tracks.live[i]
    for j in range(len(live)):
        if count <= _SETTLED or j >= _OVERLAP:
            live[j] = record[j]
        elif record[j] != before[j]:  # a new winner may have been lucky, so bad news carries over
            live[j] = record[j] * max(1.0, live[j] / before[j] if before[j] > 0 else 1.0)


@kernel
def score(
    tracks: Tracks, newest: int, skip: int, H: Complexes, weights: Reals, expected: Reals
) -> None:
    """Predict `H` without the last `skip` estimates, and average the errors."""
    num_users, n = H.shape
    guess = np.empty(n, np.complex128)
    for i in range(num_users):
        row, live = H[i], tracks.live[i]
        if tracks.length[i] < skip + ORDER or not 0 < inner(row, row).real < 1e100:
            continue
        tracks.scored[i] += 1
        count = tracks.scored[i]
        if count <= _SETTLED or (count + i) % _STRIDE == 0:
            _contest(tracks, i, newest + skip, row, weights, expected)
        copy, m = tracks.best[i, 0], tracks.best[i, 1]
        _combine(tracks.history[i, copy], newest + skip, weights[m], guess)
        if count > _SETTLED:
            _tally(live, count, guess, row, expected[m])
        turn = _turn(guess, row) * _gain(live)
        # Aligning hid half of the error along the channel, so what is left of that is stretched.
        along = 1 - (turn * inner(row, guess)).real / inner(row, row).real
        for a in range(n):
            guess[a] = row[a] * (1 + (math.sqrt(2) - 1) * along) - turn * guess[a]
        size = max(inner(guess, guess).real, _OUTLIER * n * live[_LONG] * expected[m])
        if 0 < size < math.inf:
            slow = 1 / min(count, _LONG_MEMORY)
            for a in range(n):
                for b in range(n):
                    seen = guess[a] * guess[b].conjugate() * (1 / size)
                    tracks.shape[i, a, b] += slow * (seen - tracks.shape[i, a, b])


@kernel
def predict(
    tracks: Tracks,
    newest: int,
    models: Reals,
    ages: Reals,
    start: float,
    end: float,
    stated: Reals,
    stated_rate: float,
    shapes: Complexes,
) -> tuple[Complexes, Reals, Flags]:
    """The channel for the window, the variance to add to `stated`, and whom there is evidence for.

    `stated` is each user's mean error variance, NaN if unknown, as is `stated_rate`.
    """
    num_users, _, _, n = tracks.history.shape
    H, added = np.empty((num_users, n), np.complex128), np.zeros(num_users)
    known, weights = np.zeros(num_users, np.bool_), np.empty(ORDER)
    aim, reach = (start + end) / 2, (end - start) / 2
    # Errors over overlapping horizons are alike, and count as one.
    overlap = max(1.0, end * (ORDER - 1) / ages[-1]) if ages[-1] > 0 else 1.0
    least = 0.0
    if stated_rate > 0 and models[0, 0] and ages[-1] > 0:
        least = fit(models[0], ages, aim, reach, weights)
    for i in range(num_users):
        for a in range(n):
            H[i, a] = tracks.history[i, 0, newest, a]
        power = inner(H[i], H[i]).real / n
        copy, m = tracks.best[i, 0], tracks.best[i, 1]
        count = tracks.scored[i]
        if count >= max(EVIDENCE, 3 * overlap) and tracks.length[i] >= ORDER and power > 0:
            record, along = tracks.live[i], 0.0
            for a in range(n):
                for b in range(n):
                    along += (H[i, a].conjugate() * shapes[i, a, b] * H[i, b]).real / (n * power)
            scale = max(record[_LONG], record[_SHORT], record[_ALONG] / along)
            # Allow for sampling error, and at first for having picked the luckiest predictor.
            scale *= (1 + 3 * math.sqrt(overlap / (n * min(count, _LONG_MEMORY)))) * (1 + 5 / count)
            motion = scale * fit(models[m], ages, aim, reach, weights)
            if end > 0:
                for j in range(ORDER):
                    weights[j] *= _gain(record)
                _combine(tracks.history[i, copy], newest, weights, H[i])
            noise = scale * models[m, 2]
            if math.isnan(stated[i]):
                # Noise and motion cannot be told apart in less than one interval.
                added[i] = max(motion, scale * fit(models[m], ages, ages[1], 0.0, weights)) + noise
            else:
                added[i] = motion + max(noise - stated[i], 0.0)
            added[i] = max(added[i], least * power)
            known[i] = True
        elif stated[i] >= 0 and stated_rate >= 0:
            # The estimate is used as it is. Its power is a rough guess at the channel's mean.
            fall = 1 - bessel_j0(min(stated_rate * end, 3.8))
            added[i], known[i] = 2 * fall * power * (1 + 2 / math.sqrt(n)), True
        if not added[i] + inner(H[i], H[i]).real < math.inf:
            added[i], known[i] = 0.0, False
            for a in range(n):
                H[i, a] = 0
    return H, added, known


@kernel
def colours(tracks: Tracks) -> tuple[Complexes, bool]:
    """Each user's error covariance for a mean variance of one, and whether all are white.

    A white part is added to each estimate, for as much of its spread as sampling explains.
    """
    num_users, n, _ = tracks.shape.shape
    shapes, white = np.zeros((num_users, n, n), np.complex128), True
    for i in range(num_users):
        trace = squares = 0.0
        for a in range(n):
            trace += tracks.shape[i, a, a].real
            squares += inner(tracks.shape[i, a], tracks.shape[i, a]).real
        spread = n * squares / trace**2 - 1
        sampling = 1.5 * n / min(tracks.scored[i], _LONG_MEMORY)
        coloured = tracks.scored[i] >= EVIDENCE and spread > _WHITE + 2 * sampling
        white &= not coloured
        for a in range(n):
            for b in range(n if coloured else 0):
                shapes[i, a, b] = n / trace * tracks.shape[i, a, b]
            shapes[i, a, a] += max(sampling / spread, 0.05) if coloured else 1.0
    return shapes, white


@kernel
def summed_roots(root: Complexes, spread: Reals, added: Reals, shapes: Complexes) -> Complexes:
    """Cholesky factors of the stated covariances, as in `Problem`, plus ``added * shapes``."""
    num_users, n, _ = shapes.shape
    roots = np.zeros((num_users, n, n), np.complex128)
    for i in range(num_users):
        for a in range(n):
            for b in range(a + 1):
                stated = inner(root[i, b], root[i, a]) if root.size else (a == b) + 0j
                roots[i, a, b] = spread[i] ** 2 * stated + added[i] * shapes[i, a, b]
            roots[i, a, a] = roots[i, a, a] * (1 + 1e-9) + 1e-300
        cholesky(roots[i])
    return roots
