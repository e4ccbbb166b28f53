"""One sounding's way into its users' records."""

from safebeam.forecast.modes import Work, new_work
from safebeam.forecast.observe.checking import check, score_leads
from safebeam.forecast.observe.gaps import mend, note_fillings
from safebeam.forecast.observe.gate import has_changed, is_outlier, start_again
from safebeam.forecast.observe.projection import project_again, store, write, write_unforeseen
from safebeam.forecast.observe.reading import MORE, NEW, NOTHING, Sounding, read
from safebeam.forecast.predict.calibration import EVIDENCE
from safebeam.forecast.predict.correlation import renew
from safebeam.forecast.slices import REACH
from safebeam.forecast.state import (
    LEADS,
    LONG_GAP,
    NO_PART,
    Part,
    Parts,
    Scores,
    Track,
    Users,
    ring,
    track_at,
)
from safebeam.numerics.arrays import Flags, Indices, Reals
from safebeam.numerics.compiled import lean_kernel

FIRST_FIT = 4  # estimates, from which a record has a model
SETTLED = 16  # estimates, from which a record shows how its channel moves

_LEAP = 30.0  # a factor in amplitude which no fade explains, for a record that has no gate yet
_GROWTH = 0.3  # estimates until the next refit, of those so far; fewer learn sooner, and cost time
STALE = 1.25  # innovations over those expected, at which that wait is a record's length at most
_HASTE = 0.5  # the same in records, for far larger ones
_LEISURE = 3.0  # and for smaller ones


@lean_kernel
def observe(
    arena: Indices, slots: Indices, users: Users, parts: Parts, sounding: Sounding, fresh: Flags
) -> tuple[float, int]:
    """Take in the `sounding` of the users in these `slots`, and set `fresh` where it is news.

    Returns:
        How many refits it is worth, and the most estimates that any of its spectra lag behind.
    """
    refits = 0.0
    waited = 0
    for k, slot in enumerate(slots):
        user = users[slot]
        stamp = sounding.stamps[k] if sounding.timed else max(user.stamp, 0.0) + 1
        user.sounded = True
        user.stamp = stamp
        index = user.part
        while index != NO_PART:
            part = parts[index]
            track = track_at(part.track)
            index = part.next
            brought = read(part, track, sounding, k, stamp)
            if brought == NOTHING:
                continue
            user.measured = stamp
            work = new_work(arena, track)
            if brought == MORE and not part.revocable:
                _complete_newest(part, track, work)
                continue
            if brought == MORE:
                _take_back(part, track)
            _record(part, track, work)
            if brought == NEW:
                fresh[k] = True
                refits += 1 / _wait(part, track)
            if part.modes:
                waited = max(waited, part.taken - part.followed)
    return refits, waited


@lean_kernel
def adopt(arena: Indices, parts: Parts, index: int, modes: int, fitted: int) -> None:
    """Put a model of so many `modes` in force, which rests on the first `fitted` estimates."""
    part = parts[index]
    track = track_at(part.track)
    work = new_work(arena, track)
    part.modes = modes
    for age in range(part.projected):
        project_again(part, track, age, work)
    renew(part, track)
    track.scores[0].surplus = 0.0
    part.fitted = fitted
    part.followed = fitted
    part.due = fitted + int(_wait(part, track))


@lean_kernel
def _wait(part: Part, track: Track) -> float:
    """Between refits: long for a model that keeps up, and short for one that has fallen behind."""
    share = min(max((STALE / max(part.usual, 1e-3)) ** 4, _HASTE), _LEISURE)
    return float(1 + min(_GROWTH * part.taken, share * len(track.times)))


@lean_kernel
def _record(part: Part, track: Track, work: Work) -> None:
    """Gate the newest estimate, and add it to the record."""
    lead = part.stamp - track.times[ring(part, 0, len(track.times))]
    leap = part.size / part.unit if part.taken else 1.0
    leaps = not 1 / _LEAP < leap < _LEAP
    heard = 1.0
    part.revocable = False
    lapsed = not part.taken or lead <= 0 or (part.modes and lead > REACH * part.interval)
    if lapsed or (leaps and (part.gated < EVIDENCE or not part.modes)):
        _restart(part, track, 0)
    elif part.modes:
        if not part.whole:
            _save(part, track)
        index = write(part, track)
        found, heard = check(part, track, index, lead / part.interval, work)
        outlier = is_outlier(part, found)
        if has_changed(part, found, work.sums):
            _restart(part, track, 0 if leaps else _since_the_change(part))
        elif outlier:
            return
    if part.modes:
        score_leads(part, track, heard, work)
    else:
        write_unforeseen(part, track, work)
    part.head += 1
    part.taken += 1
    if part.modes:
        part.projected = min(part.projected + 1, track.modal.shape[1])
        store(part, track, 0, work)
    _mend_gaps(part, track, work)


@lean_kernel
def _since_the_change(part: Part) -> int:
    """The estimates that a new record may begin with. A motion on trial leaves all as they are."""
    on_trial = part.inherits and part.taken < SETTLED
    run = part.taken if on_trial else part.run
    return int(min(run, part.taken, FIRST_FIT))


@lean_kernel
def _mend_gaps(part: Part, track: Track, work: Work) -> None:
    note_fillings(part, track)
    for age in range(1, min(LONG_GAP, part.taken)):
        if mend(part, track, age) and part.modes and age < part.projected:
            project_again(part, track, age, work)


@lean_kernel
def _save(part: Part, track: Track) -> None:
    """Keep what `_record` changes, in case more of this estimate comes under the same time."""
    _copy_gate(part, track.saved_part[0])
    _copy_calibration(track.scores, track.errors, track.saved_scores, track.saved_errors)
    for j, energy in enumerate(track.energies):
        track.saved_energies[j] = energy
    part.revocable = True


@lean_kernel
def _take_back(part: Part, track: Track) -> None:
    """Undo the last `_record`, so that an estimate that came in pieces counts as if it had not."""
    _copy_gate(track.saved_part[0], part)
    _copy_calibration(track.saved_scores, track.saved_errors, track.scores, track.errors)
    for j, energy in enumerate(track.saved_energies):
        track.energies[j] = energy
    if _is_recorded(part, track):
        part.head -= 1
        part.taken -= 1
        part.projected -= 1


@lean_kernel
def _copy_gate(source: Part, out: Part) -> None:
    out.gated = source.gated
    out.usual = source.usual
    out.recent = source.recent
    out.cusum = source.cusum
    out.run = source.run
    out.asked = source.asked


@lean_kernel
def _copy_calibration(scores: Scores, errors: Reals, out_scores: Scores, out_errors: Reals) -> None:
    for index in range(len(scores)):
        out_scores[index] = scores[index]
    flat = out_errors.reshape(-1)
    for j, error in enumerate(errors.reshape(-1)):
        flat[j] = error


@lean_kernel
def _is_recorded(part: Part, track: Track) -> bool:
    """Whether the newest estimate is the record's last, which an outlier is not."""
    return bool(part.taken > 0 and track.times[ring(part, 0, len(track.times))] == part.stamp)


@lean_kernel
def _complete_newest(part: Part, track: Track, work: Work) -> None:
    """Write the entries that have come into the record's last estimate, which was never scored."""
    if not _is_recorded(part, track):
        return
    index = ring(part, 0, len(track.times))
    track.noises[index] = part.stated_noise
    rows = track.rows[index]
    for s in range(len(rows)):
        for a in range(rows.shape[1]):
            if track.heard[s, a]:
                rows[s, a] = track.newest[s, a] * (1 / part.unit)
    if part.modes:
        project_again(part, track, 0, work)
    _mend_gaps(part, track, work)


@lean_kernel
def _restart(part: Part, track: Track, keep: int) -> None:
    """Drop the model, and all but the `keep` newest estimates.

    A channel that has jumped may well go on moving as it did. So a settled record leaves its motion
    and the calibration of that, on trial.
    """
    part.inherits = part.taken >= SETTLED and part.modes > 0
    if not part.inherits:
        part.gated = 0
        for index in range(len(LEADS)):
            track.scores[index].count = 0.0
    start_again(part)
    part.revocable = False
    part.due = 1 if part.inherits else FIRST_FIT
    if not keep:
        part.noise *= (part.unit / part.size) ** 2
        part.unit = part.size
    part.epoch += 1
    part.taken = keep
    part.modes = 0
