"""One user's run of estimates, held against their stamps and their stated noise.

An estimate is compared with others only after fitting a complex gain to each of their subbands, so
that a radio's own phase, timing and gain do not count as change. A window is judged in steps,
one after each reply, since the whole would make the next update late. A partial estimate counts
only if it holds the entries of the window's first, so that hops and combs do not look like motion.
"""

import math
from collections.abc import Generator, Iterator

import numpy as np

from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.service.wiring.evidence import Finding, Mistake, Update, energy, sampled
from safebeam_protocol import Hello

_WINDOW = 64  # estimates
_PATIENCE = 100  # updates without news of the user, after which the next is followed
_OFTEN = 0.2  # of the estimates; rarer faults are a lost sounding or a restart
_UNITS = 10.0  # the least factor on a variance that is put down to its units
_FASTER = 5.0  # times the stated Doppler shift
_FASTEST_HZ = 5000.0  # without one: 190 km/h at 28 GHz
_SPARSEST_MS = 400.0  # between estimates; a still user that sounds in turn and in hops comes near
_COHERENT = 0.05  # of an estimate's energy, within which the channel is the same one
_LAG = 4  # estimates, over which smooth motion grows 16-fold, and noise not at all

Steps = Iterator[str | None]  # a fault's evidence, or None for a pause


class Estimates:
    """Follows the users in turn, and stays with one under suspicion until a second window."""

    def __init__(self) -> None:
        self._user: int | None = None
        self._turn = self._idle = 0
        self._rows: list[Complexes] = []
        self._entries: tuple[Indices, Indices] | None = None  # the subbands and antennas of those
        self._stamps: list[float] = []
        self._noises: list[float] = []
        self._suspected: set[tuple[Mistake, ...]] = set()
        self._judging: Generator[None, None, list[Finding]] | None = None

    def add(self, update: Update) -> list[Finding]:
        if self._judging is not None:
            try:
                next(self._judging)
            except StopIteration as end:
                self._judging = None
                return list(end.value)
            return []
        self._idle += 1
        if self._user is None or self._idle > _PATIENCE:
            self._turn += 1
            self._user, self._idle = update.ids[self._turn % len(update.ids)], 0
            self._rows, self._stamps, self._noises, self._suspected = [], [], [], set()
        if self._user in update.ids:
            self._note(update, update.ids.index(self._user))
        if len(self._rows) == _WINDOW:
            self._judging = self._judge(update.hello)
        return []

    def _judge(self, hello: Hello) -> Generator[None, None, list[Finding]]:
        rows, noise = np.array(self._rows), float(np.median(self._noises))
        gaps_ms = np.diff(self._stamps)
        if period := hello.clock_period_ms:
            gaps_ms -= period * np.rint(gaps_ms / period)
        found = []
        for mistake, steps in (
            (Mistake.STAMPS, _stamp_faults(rows, gaps_ms, noise, hello.doppler_hz)),
            (Mistake.NOISE, _noise_faults(rows, noise)),
        ):
            yield
            for evidence in steps:
                if evidence:
                    found.append(Finding((mistake,), f"for user {self._user}, {evidence}"))
                    break
                yield
        confirmed = [each for each in found if each.mistakes in self._suspected]
        self._suspected = {each.mistakes for each in found}
        self._rows, self._stamps, self._noises = [], [], []
        if len(confirmed) == len(found):
            self._user = None
        return confirmed

    def _note(self, update: Update, index: int) -> None:
        if not self._rows or self._entries is None:
            self._entries = _entries_of(update, index)
        (subbands, antennas), times = self._entries, update.message.csi_time_ms
        row = update.band[subbands, index, antennas]
        if update.sounded is not None and not update.sounded[subbands, index, antennas].all():
            return
        stamp = -math.inf if times is None else _entry(times, index)
        old = self._rows and stamp == self._stamps[-1] and np.array_equal(row, self._rows[-1])
        if row.size and all(map(np.count_nonzero, row)) and not old:
            self._rows.append(row)
            self._stamps.append(stamp)
            self._noises.append(_entry(update.noise, index))
            self._idle = 0


def _entries_of(update: Update, index: int) -> tuple[Indices, Indices]:
    """A few subbands that the user sounded, as a column, and the antennas that they all have."""
    subbands = sampled(np.flatnonzero(update.at((slice(None), index)).any(axis=1)))
    if update.sounded is None:
        return subbands[:, None], np.arange(update.band.shape[2])
    return subbands[:, None], np.flatnonzero(update.sounded[subbands, index].all(axis=0))


def _entry(values: Reals | float | None, index: int) -> float:
    """One user's value of a field, and 0 if it is not given."""
    if values is None or isinstance(values, float):
        return values or 0.0
    array = np.asarray(values)
    return float(array.item(index if array.size > 1 else 0))


def _stamp_faults(rows: Complexes, gaps_ms: Reals, noise: float, doppler_hz: float | None) -> Steps:
    if not np.isfinite(gaps_ms).all():  # there are no stamps
        return
    same = (rows[1:] == rows[:-1]).all(axis=(1, 2)).mean()
    if noise and same > _OFTEN:  # only noisy ones cannot repeat: a quantised estimate may well
        yield f"{same:.0%} of the estimates repeat the last one under a new csi_time_ms"
    if (frozen := np.mean(gaps_ms == 0)) > _OFTEN:
        yield f"{frozen:.0%} of the new estimates come under the last one's csi_time_ms"
    if (backwards := np.mean(gaps_ms < 0)) > _OFTEN:
        yield f"csi_time_ms runs backwards at {backwards:.0%} of the estimates"
    yield None
    if rows.shape[2] > 1 and (gap_ms := float(np.median(gaps_ms))) > 0:
        yield from _motion_faults(rows, gaps_ms, gap_ms, doppler_hz)


def _motion_faults(
    rows: Complexes, gaps_ms: Reals, gap_ms: float, doppler_hz: float | None
) -> Steps:
    """Under Jakes' model, a short time τ changes the share ``(2π f τ)²/2`` of a row's energy."""
    yield None
    near = float(np.median(steps := _changes(rows, 1)))
    yield None
    far = float(np.median(_changes(rows, _LAG)))
    yield None
    if far > 3 * near > 1e-12:  # the channel moves, clear of the noise and of rounding
        span_ms = float(np.median(np.convolve(gaps_ms, np.ones(_LAG), "valid")))
        hz = 1e3 * math.sqrt(2 * (far - near)) / (2 * math.pi * max(span_ms, gap_ms))
        if hz > (_FASTEST_HZ if doppler_hz is None else _FASTER * doppler_hz):
            yield f"the channel moves at {hz:.0f} Hz by csi_time_ms; check its unit, and doppler_hz"
    if doppler_hz and gap_ms > max(1e3 * _FASTER / doppler_hz, _SPARSEST_MS) and near < _COHERENT:
        yield f"the channel hardly moves in {gap_ms:g} ms of csi_time_ms; check its unit"
    yield None
    if far > 6 * near > 1e-12:  # motion is over a third of each step, so it must follow the gaps
        short, _, long = np.array_split(np.argsort(gaps_ms), 3)
        uneven = np.median(gaps_ms[long]) > 2 * np.median(gaps_ms[short])
        if uneven and np.median(steps[long]) < 1.2 * np.median(steps[short]):
            yield "csi_time_ms is uneven, but the channel moves as far in short gaps as in long"


def _noise_faults(rows: Complexes, stated: float) -> Steps:
    """Two raw estimates differ by twice their noise at least. What the estimates on both sides
    leave unexplained is 1.5 times the noise, if it does not grow with their distance.
    """
    if not stated:
        return
    rows = rows[np.append(True, (rows[1:] != rows[:-1]).any(axis=(1, 2)))]
    rows = rows[..., np.unique(rows.sum(axis=(0, 1)), return_index=True)[1]]  # copies share noise
    num_antennas = rows.shape[2]
    if num_antennas < 2 or len(rows) < _WINDOW // 2:
        return
    yield None
    entry = float(np.median(energy(rows).max(axis=1))) / num_antennas
    yield None
    most = entry * float(np.median(_changes(rows, 1))) * num_antennas / (2 * num_antennas - 2)
    if stated > _UNITS * most:
        yield f"measurement_noise is {stated:.2g}, but the estimates show at most {most:.2g}"
    if num_antennas > 2:
        scale = 1.5 * (num_antennas - 2)
        yield None
        near = _roughness(rows, 1) / scale
        yield None
        if _UNITS * stated < near < _COHERENT * entry and _roughness(rows, 2) / scale < 1.3 * near:
            yield f"measurement_noise is {stated:.2g}, but the estimates show {near:.2g}"


def _changes(rows: Complexes, lag: int) -> Reals:
    """The share of each estimate's energy that the one `lag` before it does not explain."""
    left = energy(_without(rows[lag:], rows[:-lag]))
    shares: Reals = left.sum(axis=1) / energy(rows[lag:]).sum(axis=1)
    return shares


def _roughness(rows: Complexes, lag: int) -> float:
    """The usual energy in a subband that the estimates `lag` before and after do not explain."""
    before, now, after = rows[: -2 * lag], rows[lag:-lag], rows[2 * lag :]
    return float(np.median(energy(_without(_without(now, before), _without(after, before)))))


def _without(rows: Complexes, others: Complexes) -> Complexes:
    sizes = energy(others)
    gains = np.vecdot(others, rows) / np.where(sizes > 0, sizes, 1)
    rest: Complexes = rows - gains[..., None] * others
    return rest
