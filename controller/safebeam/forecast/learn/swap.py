"""Copying a part's record out for a refit, and putting the new model in."""

import math

import numpy as np

from safebeam.forecast.learn.fit import Model, Record
from safebeam.forecast.learn.offsets import Compensation, chained
from safebeam.forecast.observe.alignment import GAIN
from safebeam.forecast.observe.intake import STALE
from safebeam.forecast.state import LEADS, Part, State, Track
from safebeam.numerics.arrays import Indices, Singles

_OWN = 6  # estimates after a jump, from which their own motion replaces the one inherited
_HABIT = 4  # records, in one of which a model that keeps up asks anew which offsets to compensate
# Estimates over which the directions are found. A record may be too short to show all that a user
# fades through. 256 need 0.2 dB more power on 64 antennas, and carry no more on ray-traced streets.
_SPATIAL_MEMORY = 512


def copy_record(state: State, index: int) -> Record:
    part = state.parts[index]
    track = state.tracks[index]
    places = _record_places(part, track)
    rows = track.rows.take(places, axis=0)
    known = part["modes"] > 0 or part["inherits"]
    inherits = part["inherits"] and len(places) < _OWN
    routine = part["taken"] // len(track.times) % _HABIT == 0
    doubting = not inherits and (routine or part["usual"] > STALE)
    radio = None
    if not _shares_antennas(part, track):
        radio = Compensation((False, False, False), np.zeros((len(rows), 3)), track.places.copy())
        doubting = False
    elif known:
        reading = tuple(track.compensated.tolist())
        offsets = track.offsets[places] if part["modes"] else chained(rows, track.places, reading)
        radio = Compensation(reading, offsets, track.places.copy())
    others = [each for each in state.parts_of(part["user"]) if each != index]
    usual_stated = float(part["usual_stated"] if inherits else track.noises[places].mean())
    return Record(
        rows=rows,
        others=[_rows_of(state, each, part["unit"]) for each in others],
        times=track.times[places],
        heard=track.gaps == 0,
        compensation=radio,
        doubting=doubting,
        usual_stated=usual_stated,
        stated_noise=usual_stated / float(part["unit"]) ** 2 if part["raw"] else math.nan,
        earlier=track.covariance.copy(),
        share=_share_of_record(part, track),
        inherits=inherits,
        motion=track.motion.copy(),
        interval=float(part["interval"]),
        noise=float(part["noise"]) if known else 0.0,
    )


def _share_of_record(part: Part, track: Track) -> float:
    """In the covariance. It is all of it, until the record has begun to lose its oldest."""
    taken = int(part["taken"])
    if not part["modes"] or taken < len(track.times):
        return 1.0
    return min((taken - int(part["fitted"])) / min(taken, _SPATIAL_MEMORY), 1.0)


def _record_places(part: Part, track: Track) -> Indices:
    """Where the rings hold the record, the oldest estimate first. One place is for the next."""
    capacity = len(track.times)
    count = min(part["taken"], capacity - 1)
    places: Indices = (np.arange(1 - count, 1) + part["head"]) % capacity
    return places


def _rows_of(state: State, index: int, unit: float) -> Singles:
    """All rows of a part's record, in this `unit`."""
    part = state.parts[index]
    track = state.tracks[index]
    rows = track.rows.take(_record_places(part, track), axis=0).reshape(-1, state.layout[1])
    return rows * np.float32(part["unit"] / unit)


def _shares_antennas(part: Part, track: Track) -> bool:
    """Whether the last two estimates have one in common.

    If not, as when panels take turns, no offset between them can be measured, and taking one out
    would only hide it from the scores.
    """
    if part["head"] > part["clear_from"]:
        return True
    last_two = track.filled.take([part["head"], part["head"] - 1], axis=0, mode="wrap")
    unheard = last_two.all(axis=1)
    return not unheard.any(axis=0).all()


def swap_in(part: Part, track: Track, model: Model, fitted: int) -> None:
    """Put in a `model` of the record up to the estimate `fitted`.

    The part has no model from here until `adopt`, so that it never has half of one.
    """
    had_model = part["modes"] > 0
    part["modes"] = 0
    part["revocable"] &= had_model
    late = part["taken"] - fitted
    places = _record_places(part, track)[-len(model.compensation.offsets) - late :]
    _set_offsets(track, places, late, model.compensation, had_model)
    groups = len(model.order)
    track.covariance[:] = model.covariance
    track.space[:] = model.space
    track.delay[:] = model.delay
    track.powers[:] = model.powers
    track.unpredicted[:] = model.unpredicted
    track.order[:groups] = model.order
    track.spectra[:groups] = model.spectra
    track.slices[:] = model.slices
    track.motion[:] = model.motion
    _centre_gains(track, places, groups)
    for name, value in model.figures._asdict().items():
        part[name] = value
    part["projected"] = min(len(places), _needed_depth(part, track))


def _set_offsets(
    track: Track, places: Indices, late: int, radio: Compensation, had_model: bool
) -> None:
    """The last `late` estimates came during the refit. If the others' offsets change, theirs must
    follow on from those.
    """
    fitted = places[: max(len(places) - late, 0)]
    if not (had_model and np.array_equal(track.offsets[fitted], radio.offsets[-len(fitted) :])):
        since = chained(track.rows[places[-late - 1 :]], radio.places, radio.reading)
        offsets = np.concatenate([radio.offsets, radio.offsets[-1] + since[1:]])
        track.offsets[places] = offsets[-len(places) :]
    track.places[:] = radio.places
    track.compensated[:] = radio.reading


def _centre_gains(track: Track, places: Indices, groups: int) -> None:
    """Move the record's mean gain into its model, or gains would wander without bound."""
    level = float(track.offsets[places, GAIN].mean())
    if not level:
        return
    track.offsets[:, GAIN] -= level
    factor = math.exp(2 * level)
    for powers in (track.powers, track.unpredicted, track.spectra[:groups]):
        powers *= factor
    for energies in (track.energies, track.saved_energies):
        energies *= factor
    for scores in (track.scores, track.saved_scores):
        scores["delivered"] *= factor
        scores["promised"] *= factor


def _needed_depth(part: Part, track: Track) -> int:
    """The estimates whose coefficients the new model needs at once.

    Once refits are rare, leads that were not asked for can wait for the ring to fill again.
    """
    taps = int(track.modal.shape[1]) - LEADS[-1]
    if part["taken"] <= LEADS[-1]:
        return taps + LEADS[-1]
    asked = min(max(int(part["asked"]).bit_length(), 2), len(LEADS))
    return taps + LEADS[asked - 1]
