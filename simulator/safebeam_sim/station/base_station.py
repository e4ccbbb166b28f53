"""What happens in a slot. The base station owns no socket and no clock; see `clocks`."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags
from safebeam.solution import Reason
from safebeam_protocol import Beamformers, CellSpec, Csi, OutageReport, Request, Sounding
from safebeam_protocol.mcs import EFFICIENCIES
from safebeam_sim.radio import Block
from safebeam_sim.radio.decoding import Decode
from safebeam_sim.scenario import Scenario
from safebeam_sim.station.ledger import Ledger
from safebeam_sim.station.requests import Sounder, for_users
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
        decode: Judges blocks that have an MCS, in place of the simulator's own link model.
    """

    def __init__(
        self,
        scenario: Scenario,
        spec: CellSpec,
        take: Callable[[int], Block],
        sink: Sink,
        decode: Decode | None = None,
    ) -> None:
        self.scenario = scenario
        self._spec, self._sounder = spec, Sounder(scenario, spec)
        table = scenario.controller.mcs_table
        self._efficiencies = np.array([*EFFICIENCIES[table], 0.0]) if table else None  # -1 gives 0
        self.ledger = Ledger(scenario, take, sink, decode)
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
        self._everyone = self._present = self._listed = tuple(range(scenario.users))
        self._listed_spec: CellSpec | None = None

    @property
    def awaits(self) -> bool:
        """Whether the newest update is still unanswered."""
        return bool(self._awaited)

    def update(
        self, slot: int, clock: Callable[[], float]
    ) -> tuple[list[Sounding], Csi | Request | None]:
        """Begin `slot`, and return what is due in it, to be sent at once and in this order."""
        sheet = self.ledger.sheet_of(slot)
        block, row = sheet.block, slot - sheet.first
        users = tuple(compress(self._everyone, block.present[row].tolist()))
        csi = block.csi[row] if block.fed_back[row] else None
        self._in_transit.append(_Feedback(slot, csi, block.sounded[row], users) if users else None)
        feedback = self._in_transit.popleft()
        heard, asked = (
            self._messages(slot, feedback, block.has_data[row]) if feedback else ([], None)
        )
        sheet.due.append(asked is not None)
        if asked is not None:
            self._awaited.append(_Awaited(slot, self._listed, clock()))
        return heard, asked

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
        mcs = np.full(len(users), -1) if beams.mcs is None else beams.mcs.astype(np.int64)
        if self._efficiencies is not None:  # the index decides what a block holds
            rate = self._efficiencies[mcs]
        arrays: tuple[Any, ...] = (
            beams.W,
            beams.served,
            beams.outage,
            beams.sinr_db,
            reason,
            rate,
            mcs,
        )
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
            kept = [row for row in zip(*columns, strict=True) if row[0] in self._present]
            if kept:
                yield OutageReport(slot, *zip(*kept, strict=True))

    def _messages(
        self, slot: int, feedback: _Feedback, has_data: Flags
    ) -> tuple[list[Sounding], Csi | Request | None]:
        measured, H, sounded, users = feedback
        deciding = self._decide_slots is not None and measured % self._decide_slots == 0
        if H is None and not deciding:
            return [], None
        self._present = users
        if (listed := tuple(compress(users, has_data[list(users)].tolist()))) != self._listed:
            self._listed = listed
            self._listed_spec = None if listed == self._everyone else for_users(self._spec, listed)
        spec, period_ms, start = self._listed_spec, self.scenario.period_ms, slot + self._latency
        csi_ms = measured * period_ms
        window = start * period_ms, (start + self._promise - 1) * period_ms
        request = None
        if deciding and listed:
            request = Request(slot, listed, *window, self._budget_ms, spec=spec)
        if H is None:
            return [], request
        if self._decide_slots is not None:
            parts = self._sounder.split(H, sounded, users)
            return [Sounding(slot, csi_time_ms=csi_ms, **fields) for fields in parts], request
        H = H if users == self._everyone else H[..., list(users), :]
        if not self._ages:
            return [], Csi(slot, H, users, self._budget_ms, spec=spec)
        return [], Csi(slot, H, users, self._budget_ms, csi_ms, *window, spec)
