"""All that is known of every user: a record for each, and one for each *part* of its band.

A part is a set of subbands that are sounded together: the whole band, a hop or a comb. Each has a
model of its own, in a `Track`. It is cut into *tiles* of equal length, of which the last may
overlap the one before. Its *modes* are its directions across the antennas times its shapes across
a tile, numbered shape by shape. Tiles share their modes, so they pool their evidence, and the work
is linear in the band.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from safebeam.forecast.slices import ALL_KNOTS, SLICES, phasors
from safebeam.numerics.arena import new_arena
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, Singles
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.directory import directory, reader
from safebeam.numerics.lanes import WIDTH

# Times are counted in a part's usual intervals between estimates.
LEADS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # at which forecasts are scored
LONG_GAP = 4  # soundings without a subband or an antenna, from which its past is not used

_QUIETEST = 0.1  # of the usual noise: the least that an estimate is taken to have
_LONGEST_TILE = 32  # longer ones resolve delays better, and cost more for each subband
_TAPS = 12  # estimates that a forecast uses
_WIDE_TAPS = 8  # the same for several tiles, where they cost more time
# The estimates in a record. A wider part has more evidence in each, and each costs more memory.
_RECORD = 192  # of one subband
_TILE_RECORD = 96  # of one tile, at least
_WIDE_RECORD = 64  # of several tiles

NO_PART = 0  # ends a user's list of parts. Its record stays empty

USER = np.dtype(
    [
        ("part", "i8"),  # the first of its parts
        ("covered", "?"),  # whether they hold the whole band
        ("sounded", "?"),  # whether there has been any sounding, and so a `stamp`
        ("stamp", "f8"),  # the time of its last sounding in ms, whatever that held
        ("measured", "f8"),  # that of its newest estimate
        ("loudness", "f8"),  # the usual power of a row
    ],
    align=True,
)
PART = np.dtype(
    [
        ("track", "i8"),  # the address of its directory
        ("user", "i8"),  # whose it is
        ("next", "i8"),  # of that user's parts
        # The last sounding.
        ("sounded", "?"),  # whether there has been any
        ("stamp", "f8"),  # its time in ms, whatever it held
        ("measured", "f8"),  # the time of `Track.newest`
        ("size", "f8"),  # the root mean square of those entries
        ("peak", "f8"),  # and the largest power among them
        ("size_moves", "f8"),  # how far the logarithm of that size usually moves
        ("peak_moves", "f8"),  # and that of the peak's amplitude
        ("whole", "?"),  # whether all of them were heard
        ("tick", "f8"),  # how far the stamp last moved
        ("coarse", "i8"),  # soundings for which a time may be a tick later than its stamp
        ("raw", "?"),  # whether it stated the noise of its entries
        ("stated_noise", "f8"),  # that variance, in the caller's units; else 0
        ("revocable", "?"),  # whether `Track.saved_*` hold what the newest estimate found
        # The record.
        ("epoch", "i8"),  # how often it has been started again
        ("taken", "i8"),  # estimates in it, with those that the rings have overwritten
        ("head", "i8"),  # the newest is at this place in each ring
        ("projected", "i8"),  # how many of the newest `Track.modal` holds
        ("clear_from", "i8"),  # the `head` from which `Track.filled` marks nothing
        ("inherits", "?"),  # whether it began with the motion of the one before
        ("unit", "f8"),  # of `Track.rows`
        # The model.
        ("fitted", "i8"),  # `taken`, as of the record that it was fitted to
        ("due", "i8"),  # `taken`, when it is to be fitted again
        ("followed", "i8"),  # `taken`, when its spectra last took a step
        ("knots", "i8"),  # of `Track.correlations` that agree with those
        ("knots_used", "i8"),  # the most that any forecast has needed since that step
        ("lead_used", "i8"),  # likewise, the longest of the `LEADS` that any promise rested on
        ("modes", "i8"),  # that are predicted; 0 without a model
        ("directions", "i8"),  # the first so many hold those
        ("shapes", "i8"),  # likewise
        ("interval", "f8"),  # in ms
        ("noise", "f8"),  # of a usual entry of `Track.rows`
        ("usual_stated", "f8"),  # the mean `stated_noise` of the estimates that it was fitted to
        ("centroid", "f8"),  # of the Doppler spectrum, in cycles for each interval
        ("alias_rate", "f8"),  # likewise, the fastest that an aliased ray may turn; 0 if none can
        ("plausible", "?"),  # whether that is unlikely, though not ruled out
        ("ray", "f8"),  # the share of the strongest mode that is one ray, and so safe from that
        ("dominance", "f8"),  # that mode's share of its direction
        ("looks", "f8"),  # independent fades across a tile
        # The gate and the calibration.
        ("gated", "i8"),  # innovations so far
        ("usual", "f8"),  # their mean size, over what the model expected
        ("recent", "f8"),  # the same, of the last few
        ("cusum", "f8"),  # the evidence of a change
        ("run", "i8"),  # estimates that were kept since that was last zero
        ("asked", "i8"),  # a bit for each of the `LEADS` that was asked for since the last estimate
    ],
    align=True,
)
SCORES = np.dtype(
    [
        ("count", "f8"),  # which fades
        ("ratio", "f8"),  # of the error that was seen to the one expected
        ("delivered", "f8"),  # the power that arrived along the forecasts
        ("promised", "f8"),  # and their own
        ("strayed", "f8"),  # the error along them, times their power
        ("implied", "f8"),  # the same, if directions erred independently
        ("surplus", "f8"),  # the model's last few errors, less the usual ones, in all directions
    ]
)

# For annotations: a record of each type, and arrays of them.
User: TypeAlias = Any
Part: TypeAlias = Any
Scores: TypeAlias = Any
Users: TypeAlias = NDArray[Any]
Parts: TypeAlias = NDArray[Any]


class Track(NamedTuple):
    """One part's arrays."""

    subbands: Indices  # (subbands,) which of the band's they are
    # The last sounding.
    newest: Complexes  # (subbands, antennas) the last that came of each entry
    heard: Flags  # (subbands, antennas) which of those it brought
    gaps: Indices  # (subbands,) soundings since each was heard; negative if it last held zeros
    ages: NDArray[np.uint8]  # (subbands, antennas) soundings since each came, up to `LONG_GAP`
    misfit: Reals  # (subbands,) each one's recent innovation, over that of the others
    # Rings of the record.
    rows: Singles  # (estimates, subbands, antennas) as they came, with predictions in their gaps
    filled: Flags  # (estimates, subbands, antennas) those gaps, in the last few
    times: Reals  # (estimates,)
    noises: Reals  # (estimates,) as stated, in the caller's units
    offsets: Reals  # (estimates, 3) the radio's phase, phase slope and ln gain in each
    modal: Singles  # (groups of modes, estimates, tiles) of lanes: the last few, without those
    # The model.
    compensated: Flags  # (3,) which of those offsets are found anew in each estimate
    places: Reals  # (subbands,) in frequency, about their middle
    covariance: Singles  # (antennas, antennas) of the rows, in this record and in earlier ones
    space: Singles  # (directions, antennas) orthonormal, and the strongest first
    delay: Singles  # (subbands of a tile, shapes) likewise
    powers: Reals  # (directions,) in a subband, without the noise
    unpredicted: Reals  # (directions,) the part of those in modes that are not predicted
    order: Indices  # (groups of modes, lanes) those that are predicted
    spectra: Reals  # (groups of modes, slices) of lanes: the power at each Doppler shift
    slices: Indices  # (slices,) their rows of `phasors`
    phasors: Complexes  # the table in `slices`, which all tracks share
    correlations: Singles  # (groups of modes, knots) of lanes: of a cubic B-spline in the lag
    motion: Singles  # (bins,) the Doppler spectrum of all modes together
    # The calibration.
    scores: Scores  # (leads,)
    errors: Reals  # (leads, 4, directions) a `Tally` for each lead
    energies: Reals  # (directions,) of an estimate
    # The gate and the calibration before an estimate of which more may come under the same time.
    saved_part: Parts  # (1,)
    saved_scores: Scores
    saved_errors: Reals
    saved_energies: Reals


class Tally(NamedTuple):
    """One lead's running means, (directions,), each over the whole error that was expected."""

    seen: Reals  # the error
    expected: Reals  # what the model expected of that
    arrived: Reals  # the power that arrived along the forecasts
    promised: Reals  # their own


def tiling(num_subbands: int) -> tuple[int, int]:
    """The length of a tile, and how many there are."""
    count = -(-num_subbands // _LONGEST_TILE)
    return -(-num_subbands // count), count


def new_track(subbands: Indices, n: int) -> Track:
    """The large arrays take memory only as they are filled."""
    width = len(subbands)
    length, tiles = tiling(width)
    capacity = max(_RECORD // math.isqrt(width), _TILE_RECORD if tiles == 1 else _WIDE_RECORD)
    depth = LEADS[-1] + (_TAPS if tiles == 1 else _WIDE_TAPS)
    groups = -(-length * n // WIDTH)
    num_bins = 128 if capacity <= _TILE_RECORD else 256
    return Track(
        subbands=np.array(subbands, np.intp),
        newest=np.zeros((width, n), np.complex128),
        heard=np.zeros((width, n), np.bool_),
        gaps=np.full(width, LONG_GAP, np.intp),
        ages=np.full((width, n), LONG_GAP, np.uint8),
        misfit=np.ones(width),
        rows=np.zeros((capacity, width, n), np.complex64),
        filled=np.zeros((LONG_GAP + 1, width, n), np.bool_),
        times=np.zeros(capacity),
        noises=np.zeros(capacity),
        offsets=np.zeros((capacity, 3)),
        modal=np.zeros((groups, depth, tiles, 2, WIDTH), np.float32),
        compensated=np.zeros(3, np.bool_),
        places=np.arange(width, dtype=np.float64) - width // 2,
        covariance=np.zeros((n, n), np.complex64),
        space=np.zeros((n, n), np.complex64),
        delay=np.zeros((length, length), np.complex64),
        powers=np.zeros(n),
        unpredicted=np.zeros(n),
        order=np.zeros((groups, WIDTH), np.intp),
        spectra=np.zeros((groups, SLICES, WIDTH)),
        slices=np.zeros(SLICES, np.intp),
        phasors=phasors(num_bins),
        correlations=np.zeros((groups, ALL_KNOTS, 2, WIDTH), np.float32),
        motion=np.zeros(num_bins, np.float32),
        scores=np.zeros(len(LEADS), SCORES),
        errors=np.zeros((len(LEADS), 4, n)),
        energies=np.zeros(n),
        saved_part=np.zeros(1, PART),
        saved_scores=np.zeros(len(LEADS), SCORES),
        saved_errors=np.zeros((len(LEADS), 4, n)),
        saved_energies=np.zeros(n),
    )


track_at = reader(new_track(np.arange(1), 1))  # a part's `track`, in kernels


class State:
    """For one size of band. A user is known by its *slot* among the records.

    The records move as they grow, so nothing may keep a view of them. A change that is cut short
    at any point loses at most some memory: what is new is linked in last, and what goes is
    unlinked first.

    Attributes:
        tracks: By the number of the part.
        arena: Memory for the `Work` of any one of them.
    """

    def __init__(self, num_subbands: int, num_antennas: int) -> None:
        self.layout = num_subbands, num_antennas
        self.users: Users = np.zeros(0, USER)
        self.parts: Parts = np.zeros(1, PART)
        self.tracks: dict[int, Track] = {}
        self.arena = new_arena(1)
        self._directories: dict[int, Indices] = {}
        self._free_slots: list[int] = []
        self._free_parts: list[int] = []

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A copy must reach its own arrays."""
        vars(self).update(fields)
        self.arena = new_arena(len(self.arena))
        for index in self.tracks:
            self._list(index)

    def add_user(self) -> int:
        """The slot of a new user, of whom nothing is known."""
        if not self._free_slots:
            count = len(self.users)
            self.users = _grown(self.users)
            self._free_slots = list(reversed(range(count, len(self.users))))
        return self._free_slots.pop()

    def drop_user(self, slot: int) -> None:
        for index in self.parts_of(slot):
            self.drop_part(index)
        self.users[slot] = 0
        self._free_slots.append(slot)

    def parts_of(self, slot: int) -> list[int]:
        found = []
        index = int(self.users["part"][slot])
        while index != NO_PART:
            found.append(index)
            index = int(self.parts["next"][index])
        return found

    def new_part(self, subbands: Indices) -> int:
        """The number of a part that no user has yet."""
        if not self._free_parts:
            count = len(self.parts)
            self.parts = _grown(self.parts)
            self._free_parts = list(reversed(range(count, len(self.parts))))
        index = self._free_parts.pop()
        self.tracks[index] = new_track(subbands, self.layout[1])
        self._list(index)
        return index

    def give_part(self, slot: int, index: int) -> None:
        self.parts["user"][index] = slot
        self.parts["next"][index] = self.users["part"][slot]
        self.users["part"][slot] = index

    def drop_part(self, index: int) -> None:
        slot = self.parts["user"][index]
        following = self.parts["next"][index]
        self.users["covered"][slot] = False
        if self.users["part"][slot] == index:
            self.users["part"][slot] = following
        self.parts["next"][self.parts["next"] == index] = following
        self.parts[index] = 0
        del self.tracks[index]
        del self._directories[index]
        self._free_parts.append(index)

    def _list(self, index: int) -> None:
        self._directories[index] = directory(self.tracks[index])
        self.parts["track"][index] = self._directories[index].ctypes.data


def _grown(records: NDArray[Any]) -> NDArray[Any]:
    grown = np.zeros(len(records) + len(records) // 2 + 4, records.dtype)
    grown[: len(records)] = records
    return grown


@lean_kernel
def ring(part: Part, age: int, length: int) -> int:
    """Where a ring of this `length` holds the estimate that is `age` older than the newest."""
    return int((part.head - age) % length)


@lean_kernel
def tally_at(track: Track, index: int) -> Tally:
    """That of the lead with this `index`."""
    rows = track.errors[index]
    return Tally(rows[0], rows[1], rows[2], rows[3])


@lean_kernel
def noise_at(part: Part, track: Track, index: int) -> float:
    """That of an entry of the estimate at `index`, before its gain is taken out."""
    beyond_usual = (track.noises[index] - part.usual_stated) / part.unit**2
    return float(max(part.noise + beyond_usual, _QUIETEST * part.noise))
