"""The verdict on one mixture: whether it ran, kept its limits and promises, and served everyone."""

import functools
import signal
import traceback
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import TracebackType

import numpy as np

from benchmarks.common.intervals import BATCHES, Share, ratio
from benchmarks.promises.mixture.draw import Mixture
from benchmarks.promises.mixture.play import Record, controller_for, play
from safebeam.numerics.arrays import Flags, Reals

HANG = "hang"
CRASH = "exception or warning"
LIMIT = "broken limit"
FALSE_PROMISE = "false promise"
STARVED = "starved user"
FAULTS = (HANG, CRASH, LIMIT, FALSE_PROMISE, STARVED)

_ALARM_S = 60.0  # of processor time, so that a busy machine does not ring it
_FAR = 2.0  # times the target; an interval wholly above that is no chance

_SETTLING = 16  # estimates of each entry, after which a user must be served
_LONG_STRETCH = 40  # rounds with data after those
_NEXT_TO_NOTHING = 0.02  # of the decisions in which a user had data
_HOPELESS_MASKS = ("staggered",)  # no subband is ever measured on all antennas


@dataclass
class Verdict:
    mixture: Mixture
    faults: dict[str, str] = field(default_factory=dict)  # what was seen, by the kind of fault
    outage: Share | None = None  # of all promises, if there were enough
    served: float = 0.0  # users' turns with a promise
    servable: float = 0.0  # users' turns with data, up to the limit on layers

    @property
    def above_target(self) -> bool:
        """Chance allows this in one loop of 40, if the outage is just at its target."""
        return self.outage is not None and bool(self.outage.low > self.mixture.outage)


class _AlarmError(BaseException):
    """No handler of ordinary errors can swallow it."""


def judge(mixture: Mixture) -> Verdict:
    verdict = Verdict(mixture)
    _compile(mixture.objective, mixture.method)
    try:
        with _alarm(), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            record = play(mixture)
    except _AlarmError as error:
        verdict.faults[HANG] = _place(error.__traceback__, depth=2)
        return verdict
    except Exception as error:
        verdict.faults[CRASH] = f"{error!r} in {_place(error.__traceback__, depth=1)}"
        return verdict
    found = {
        LIMIT: sorted(record.breaches),
        FALSE_PROMISE: list(_false_promises(mixture, record)),
        STARVED: list(_starved(mixture, record)),
    }
    verdict.faults = {kind: "; ".join(seen) for kind, seen in found.items() if seen}
    verdict.outage = _outage(record.broken, record.promised)
    verdict.served = float(record.served.sum())
    layers = mixture.max_layers or mixture.users
    verdict.servable = float(np.minimum(record.wanted.sum(axis=2), layers).sum())
    return verdict


@functools.cache
def _compile(objective: str, method: str) -> None:
    """Compile before the alarm is set, or compiling would pass for a hang."""
    plain = Mixture(0, objective, method)
    with closing(controller_for(plain)) as controller:
        controller.prepare(plain.users, plain.antennas)


@contextmanager
def _alarm() -> Iterator[None]:
    """It rings between Python's statements, and so cannot end a kernel that never returns."""

    def ring(*_: object) -> None:
        raise _AlarmError

    previous = signal.signal(signal.SIGPROF, ring)
    signal.setitimer(signal.ITIMER_PROF, _ALARM_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def _place(trace: TracebackType | None, depth: int) -> str:
    """The file and line of a frame, counted from the innermost, which has the depth 1."""
    frame = traceback.extract_tb(trace)[-depth]
    return f"{Path(frame.filename).name}:{frame.lineno}"


def _outage(broken: Reals, promised: Reals) -> Share | None:
    """The first axis is the rounds. Those without a promise would only make empty batches."""
    active = promised.reshape(len(promised), -1).any(axis=1)
    if active.sum() < BATCHES:
        return None
    return ratio(broken[active], promised[active])


def _siblings(record: Record, seat: int) -> Flags:
    """The seats of the same terminal as `seat`, (rounds, 1, seats)."""
    terminals = record.radio.terminals
    same: Flags = terminals == terminals[:, seat, None]
    return same[:, None, :]


def _false_promises(mixture: Mixture, record: Record) -> Iterator[str]:
    """The target holds for each seat. Without reports it also holds at each lead.

    With an MCS table a block belongs to a terminal, whichever of its layers it was counted on.
    """
    parts: dict[str, Flags] = {"all": np.ones(1, np.bool_)}
    for seat in range(mixture.users):
        alone = np.arange(mixture.users) == seat
        parts[f"seat {seat}"] = alone if mixture.mcs_table is None else _siblings(record, seat)
    if mixture.reports == "none" and mixture.windows > 1:
        for window in range(mixture.windows):
            parts[f"window {window}"] = np.arange(mixture.windows)[:, None] == window
    for name, part in parts.items():
        outage = _outage(record.broken * part, record.promised * part)
        if outage is not None and outage.low > _FAR * mixture.outage:
            yield f"{name}: {outage}"


def _starved(mixture: Mixture, record: Record) -> Iterator[str]:
    """The rows of a terminal share their fairness, so serving any of them serves each."""
    if mixture.mask in _HOPELESS_MASKS:
        return
    radio = record.radio
    for seat in range(mixture.users):
        served = np.where(_siblings(record, seat), record.served, 0.0).max(axis=2)
        heard = radio.present[:, seat] & ~radio.lost[:, seat]
        edges = np.flatnonzero(np.diff(heard, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            settled = start + _SETTLING * mixture.revisit
            with_data = settled + np.flatnonzero(record.wanted[settled:stop, 0, seat])
            # The end is judged alone too, since a user may be served at first and then no more.
            for rounds in (with_data, with_data[-2 * _LONG_STRETCH :]):
                if len(rounds) >= _LONG_STRETCH and served[rounds].mean() < _NEXT_TO_NOTHING:
                    yield f"seat {seat}: {served[rounds].mean():.3f} in rounds {rounds[0]}-{stop}"
                    break
