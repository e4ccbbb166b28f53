"""All that is known of every user: one record of arrays, whose first axis is the user's slot.

A band is cut into *tiles* of equal length, of which the last may overlap the one before. A user's
*modes* are its directions across the antennas times its shapes across a tile, numbered shape by
shape. Tiles share their modes, so they pool their evidence, and the work is linear in the band.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, Singles
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lanes import WIDTH

# Times are counted in a user's usual intervals between estimates.
LEADS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # at which forecasts are scored
REACH = 48  # the longest lag that a model knows
KNOTS = 4  # of its correlations, in an interval

_LONGEST_TILE = 32  # longer ones resolve delays better, and cost more for each subband
_TAPS, _BAND_TAPS = 12, 8  # a band has less need to average its noise over time
# Estimates in a record. A band has more evidence in each, and a shorter one follows changes better.
_RECORD, _BAND_RECORD = 192, 64

USER = np.dtype(
    [
        ("serial", "i8"),  # which no other user has had; 0 for an empty slot
        # The last sounding.
        ("stamp", "f8"),  # its time in ms, whatever it held
        ("measured", "f8"),  # the time of `Tracks.newest`
        ("tick", "f8"),  # how far the stamp last moved
        ("coarse", "i8"),  # soundings for which a time may be a tick later than its stamp
        ("stated_noise", "f8"),  # of its entries; NaN if that is not known
        # The record.
        ("epoch", "i8"),  # how often it has been started again
        ("taken", "i8"),  # estimates in it, with those that the rings have overwritten
        ("head", "i8"),  # the newest is at this place in each ring
        ("projected", "i8"),  # how many of the newest `Tracks.modal` holds
        ("inherits", "?"),  # whether it began with the motion of the one before
        ("unit", "f8"),  # of `Tracks.rows`
        # The model.
        ("due", "i8"),  # `taken`, when it is to be fitted again
        ("modes", "i8"),  # that are predicted; 0 without a model
        ("directions", "i8"),  # the first so many hold those
        ("shapes", "i8"),  # likewise
        ("interval", "f8"),  # in ms
        ("noise", "f8"),  # of an entry of `Tracks.rows`
        ("centroid", "f8"),  # of the Doppler spectrum, in cycles for each interval
        ("alias_rate", "f8"),  # likewise, the fastest that an aliased ray may turn; 0 if none can
        ("plausible", "?"),  # whether that is unlikely, though not ruled out
        ("ray", "f8"),  # the share of the strongest mode that is one ray, and so safe from that
        ("dominance", "f8"),  # that mode's share of its direction
        # The gate and the calibration.
        ("gated", "i8"),  # innovations so far
        ("usual", "f8"),  # their mean size, over what the model expected
        ("recent", "f8"),
        ("cusum", "f8"),
        ("run", "i8"),  # estimates that were kept since that was last zero
        ("asked", "i8"),  # a bit for each of the `LEADS` that was asked for since the last estimate
        ("loudness", "f8"),  # the usual power of a row
        # The outer loop.
        ("target", "f8"),  # the outage
        ("debt", "f8"),  # outages beyond those allowed
        ("stride", "f8"),  # deviations of margin for each
        ("refused", "f8"),  # the recent share of decisions without a promise
        ("unreported", "i8"),  # decisions with a promise since the last report
        ("patience", "i8"),  # how many of those a report vouches for
        # Fairness.
        ("usual_rate", "f8"),
        ("starved", "f8"),  # the share of overloaded decisions that left it out
    ],
    align=True,
)
SCORES = np.dtype(
    [
        ("count", "f8"),
        ("ratio", "f8"),  # of the error that was seen to the one expected
        ("delivered", "f8"),  # the power that arrived along the forecasts
        ("promised", "f8"),  # and their own
        ("strayed", "f8"),  # the error along them, times their power
        ("implied", "f8"),  # the same, if it were independent of them
    ]
)

# For annotations: a record of each type, and arrays of them.
User: TypeAlias = Any
Scores: TypeAlias = Any
Users: TypeAlias = NDArray[Any]


class Tracks(NamedTuple):
    """Each array has the slots as a first axis, but for the one user's that `track_of` gives."""

    newest: Complexes  # (subbands, antennas) the last estimate, as it came
    heard: Flags  # (subbands,) where the last sounding was not zero
    # Rings of the record.
    rows: Singles  # (estimates, subbands, antennas) as they came, with predictions in their gaps
    times: Reals  # (estimates,)
    offsets: Reals  # (estimates, 3) the radio's phase, phase slope and ln gain in each
    modal: Singles  # (groups of modes, estimates, tiles) of lanes: the last few, without those
    # The model.
    compensated: Flags  # (3,) which of those offsets are found anew in each estimate
    places: Reals  # (subbands,) in frequency, about the middle of the band
    space: Singles  # (directions, antennas) orthonormal, and the strongest first
    delay: Singles  # (subbands of a tile, shapes) likewise
    powers: Reals  # (2, directions) in a subband, without the noise: all, and what is not predicted
    order: Indices  # (groups of modes, lanes) those that are predicted
    correlations: Singles  # (groups of modes, knots) of lanes: of a cubic B-spline in the lag
    motion: Singles  # (bins,) the Doppler spectrum of all modes together
    # The calibration.
    scores: Scores  # (leads,)
    errors: Reals  # (leads, 2, directions) those seen, and those that the model expected
    energies: Reals  # (directions,) of an estimate


def tiling(num_subbands: int) -> tuple[int, int]:
    """The length of a tile, and how many there are."""
    count = -(-num_subbands // _LONGEST_TILE)
    return -(-num_subbands // count), count


def _no_tracks(num_subbands: int, n: int) -> Tracks:
    length, tiles = tiling(num_subbands)
    capacity = max(_RECORD // math.isqrt(num_subbands), _BAND_RECORD)
    depth, groups = LEADS[-1] + (_BAND_TAPS if length > 1 else _TAPS), -(-length * n // WIDTH)
    return Tracks(
        newest=np.zeros((0, num_subbands, n), np.complex128),
        heard=np.zeros((0, num_subbands), np.bool_),
        rows=np.zeros((0, capacity, num_subbands, n), np.complex64),
        times=np.zeros((0, capacity)),
        offsets=np.zeros((0, capacity, 3)),
        modal=np.zeros((0, groups, depth, tiles, 2, WIDTH), np.float32),
        compensated=np.zeros((0, 3), np.bool_),
        places=np.zeros((0, num_subbands)),
        space=np.zeros((0, n, n), np.complex64),
        delay=np.zeros((0, length, length), np.complex64),
        powers=np.zeros((0, 2, n)),
        order=np.zeros((0, groups, WIDTH), np.intp),
        correlations=np.zeros((0, groups, KNOTS * REACH + 4, 2, WIDTH), np.float32),
        motion=np.zeros((0, 128 if capacity <= 96 else 256), np.float32),
        scores=np.zeros((0, len(LEADS)), SCORES),
        errors=np.zeros((0, len(LEADS), 2, n)),
        energies=np.zeros((0, n)),
    )


class State:
    """For one size of band. Slot 0 stays empty, and stands for any user that is not known.

    Arrays grow in place, so nothing may keep a view of them.
    """

    def __init__(self, num_subbands: int, num_antennas: int) -> None:
        self.layout = num_subbands, num_antennas
        self.users: Users = np.zeros(0, USER)
        self.tracks = _no_tracks(num_subbands, num_antennas)
        self.clear(0, serial=0)

    def clear(self, slot: int, serial: int) -> None:
        """Give `slot`, which may be the next one, to a new user."""
        self.users.resize(max(len(self.users), slot + 1), refcheck=False)
        self.users[slot] = 0
        self.users[["serial", "stamp", "measured"]][slot] = serial, -math.inf, -math.inf

    def make_room(self) -> None:
        """Give every slot a track. One takes megabytes, so only users that are observed have it."""
        if len(self.tracks.rows) < len(self.users):
            for array in self.tracks:
                array.resize((len(self.users), *array.shape[1:]), refcheck=False)


@lean_kernel
def track_of(tracks: Tracks, slot: int) -> Tracks:
    return Tracks(
        tracks.newest[slot],
        tracks.heard[slot],
        tracks.rows[slot],
        tracks.times[slot],
        tracks.offsets[slot],
        tracks.modal[slot],
        tracks.compensated[slot],
        tracks.places[slot],
        tracks.space[slot],
        tracks.delay[slot],
        tracks.powers[slot],
        tracks.order[slot],
        tracks.correlations[slot],
        tracks.motion[slot],
        tracks.scores[slot],
        tracks.errors[slot],
        tracks.energies[slot],
    )


@lean_kernel
def ring(user: User, age: int, length: int) -> int:
    """Where a ring of this `length` holds the estimate that is `age` older than the newest."""
    return int((user.head - age) % length)


@lean_kernel
def steered(user: User) -> bool:
    """Whether the user's own reports are coming."""
    return bool(user.unreported < user.patience)
