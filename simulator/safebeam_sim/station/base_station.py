"""What happens in a slot. The base station owns no socket and no clock; see `clocks`."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags
from safebeam.solution import Reason
from safebeam_protocol import Beamformers, CellSpec, Csi, OutageReport, Request, Sounding
from safebeam_sim.radio import Block
from safebeam_sim.scenario import Scenario
from safebeam_sim.station.ledger import Ledger
from safebeam_sim.station.requests import for_users
from safebeam_sim.station.scoring import Grant, Sink, silence

_MAX_AWAITED = 4096


class _Feedback(NamedTuple):
    slot: int  # of the measurement
    csi: Complexes | None  # None if nothing was fed back
    sounded: Flags
    users: tuple[int, ...]


class _Awaited(NamedTuple):
    slot: int
    users: tuple[int, ...]
    sent_s: float


class BaseStation:
    """For each slot in turn call `update` and `transmit`; the other methods fit in anywhere.

    CSI measured in slot ``t`` is sent in ``t + delay_slots``. Its beams are promised from
    ``latency_slots`` after that, for ``promise_slots``, and stay on air until newer ones come.
    With ``decide_slots`` it goes as a sounding, and requests for the beams keep their own pace.

    Args:
        take: Gives the next so many slots of the radio link.
        sink: Takes the log's records.
    """

    def __init__(
        self, scenario: Scenario, spec: CellSpec, take: Callable[[int], Block], sink: Sink
    ) -> None:
        self.scenario = scenario
        self._spec = spec
        self.ledger = Ledger(scenario, take, sink)
        self.tally = self.ledger.tally
        # The scenario works these out anew each time, which a slot cannot afford.
        self._latency, self._promise = scenario.latency_slots, scenario.promise_slots
        self._ages, self._budget_ms = scenario.ages, scenario.budget_ms
        self._decide_slots = scenario.decide_slots
        self._report_delay = scenario.controller.report_delay_slots
        self._reports: deque[OutageReport] = deque()
        self._slot = 0  # the last on air
        self._in_transit: deque[_Feedback | None] = deque([None] * scenario.csi.delay_slots)
        self._awaited: deque[_Awaited] = deque(maxlen=_MAX_AWAITED)
        self._granted: deque[Grant] = deque()
        self._on_air = silence(scenario)
        self._everyone = self._listed = tuple(range(scenario.users))
        self._listed_spec: CellSpec | None = None

    @property
    def awaits(self) -> bool:
        """Whether the newest update is still unanswered."""
        return bool(self._awaited)

    def update(
        self, slot: int, clock: Callable[[], float]
    ) -> tuple[Sounding | None, Csi | Request | None]:
        """Begin `slot`, and return what is due in it, to be sent at once and in this order."""
        sheet = self.ledger.sheet_of(slot)
        block, row = sheet.block, slot - sheet.first
        users = tuple(compress(self._everyone, block.present[row].tolist()))
        csi = block.csi[row] if block.fed_back[row] else None
        self._in_transit.append(_Feedback(slot, csi, block.sounded[row], users) if users else None)
        feedback = self._in_transit.popleft()
        sounding, asked = (None, None) if feedback is None else self._messages(slot, feedback)
        sheet.due.append(asked is not None)
        if asked is not None:
            self._awaited.append(_Awaited(slot, self._listed, clock()))
        return sounding, asked

    def accept(self, beams: Beamformers, received_s: float, usable_from: int) -> None:
        """Take a reply that came in time for slot `usable_from`, and for no earlier one."""
        while self._awaited and self._awaited[0].slot < beams.slot:
            self._awaited.popleft()
        if not self._awaited or self._awaited[0].slot != beams.slot:
            return
        _, users, sent_s = self._awaited.popleft()
        start = beams.slot + self._latency
        latency_ms = (received_s - sent_s) * 1e3
        stages = beams.queue_ms, beams.predict_ms, beams.solve_ms, beams.verify_ms
        self.ledger.sheet.replies.append(
            (beams.slot, usable_from > start, beams.rung, latency_ms, *stages)
        )
        # An older controller gives neither reasons nor rates.
        reason = (
            ~beams.served * np.uint8(Reason.NOT_ADMITTED) if beams.reason is None else beams.reason
        )
        rate = np.zeros(len(users)) if beams.rate is None else beams.rate
        arrays: tuple[Any, ...] = beams.W, beams.served, beams.outage, beams.sinr_db, reason, rate
        if users != self._everyone:
            wide: tuple[Any, ...] = silence(self.scenario)[2:]
            for whole, part in zip(wide, arrays, strict=True):
                whole[..., list(users)] = part
            arrays = wide
        self._granted.append(Grant(max(start, usable_from), start + self._promise - 1, *arrays))

    def transmit(self, slot: int) -> None:
        """Put the newest usable beams on air for `slot`."""
        while self._granted and self._granted[0].usable_from <= slot:
            self._on_air = self._granted.popleft()
        self.ledger.sheet.grants.append(self._on_air)
        self._slot = slot

    def score(self) -> None:
        """Do one step of scoring past slots."""
        if (report := self.ledger.score()) is not None:
            self._reports.append(report)

    def reports(self) -> Iterator[OutageReport]:
        """Those that have come back by now, without the users that have left meanwhile."""
        while self._reports and self._reports[0].slot + self._report_delay < self._slot:
            slot, *columns = self._reports.popleft()
            kept = [row for row in zip(*columns, strict=True) if row[0] in self._listed]
            if kept:
                yield OutageReport(slot, *zip(*kept, strict=True))

    def _messages(
        self, slot: int, feedback: _Feedback
    ) -> tuple[Sounding | None, Csi | Request | None]:
        measured, H, sounded, users = feedback
        deciding = self._decide_slots is not None and measured % self._decide_slots == 0
        if H is None and not deciding:
            return None, None
        everyone = users == self._everyone
        if users != self._listed:
            self._listed = users
            self._listed_spec = None if everyone else for_users(self._spec, users)
        spec, period_ms, start = self._listed_spec, self.scenario.period_ms, slot + self._latency
        csi_ms, window = (
            measured * period_ms,
            (start * period_ms, (start + self._promise - 1) * period_ms),
        )
        request = Request(slot, users, *window, self._budget_ms, spec=spec) if deciding else None
        if H is None:
            return None, request
        if self._decide_slots is not None:
            return self._sounding(slot, H, csi_ms, sounded, users), request
        H = H if everyone else H[..., list(users), :]
        if not self._ages:
            return None, Csi(slot, H, users, self._budget_ms, spec=spec)
        return None, Csi(slot, H, users, self._budget_ms, csi_ms, *window, spec)

    def _sounding(
        self, slot: int, H: Complexes, csi_ms: float, sounded: Flags, present: tuple[int, ...]
    ) -> Sounding | None:
        """The rows of those whose turn it is, with a mask unless they are whole."""
        heard = np.ravel(sounded.any(axis=(*range(sounded.ndim - 2), -1))).tolist()
        rows = [user for user in present if heard[user]]
        if not rows:
            return None
        mask, noise = sounded[..., rows, :], self._spec.measurement_noise
        own = noise[rows] if isinstance(noise, np.ndarray) else None
        return Sounding(
            slot, H[..., rows, :], csi_ms, tuple(rows), own, sounded=None if mask.all() else mask
        )
