"""The station's work on whole blocks: drawing channels before their slots, and scoring after."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator

from safebeam_protocol import OutageReport
from safebeam_sim.radio import Block
from safebeam_sim.radio.decoding import Decode
from safebeam_sim.scenario import Scenario
from safebeam_sim.station.scoring import Scorer, Sheet, Sink

# Blocks spread NumPy's overheads over many slots.
_BLOCK_ENTRIES = {"lockstep": 2**18, "realtime": 2**12}  # of H; more would not fit in a slot
_REPORT_SLOTS = 32  # by default; also the longest block
_REPORT_MS = 250.0  # at most, in real time, so that a crash loses little and the live view moves
# A longer lead stops the clock less often, and delays the first slot.
_LEAD_BYTES, _LEAD_SLOTS, _LEAD_MS = 2**28, 4096, 4000.0
_ENTRY_BYTES = 3 * 16  # of the truth, the CSI and the beams
_OVERDUE_REPORTS = 4  # an outer loop that hears later than this overshoots


class Ledger:
    """Blocks go from drawn, through the `sheet` in use, to scored. At most a lead of them exist.

    Arguments are those of a `BaseStation`.
    """

    def __init__(
        self, scenario: Scenario, take: Callable[[int], Block], sink: Sink, decode: Decode | None
    ) -> None:
        self._take, self._scorer = take, Scorer(scenario, sink, decode)
        self.tally = self._scorer.tally
        entries = scenario.subbands * scenario.users * scenario.antennas
        realtime = scenario.clock == "realtime"
        between = min(_REPORT_SLOTS, _REPORT_MS / scenario.period_ms if realtime else math.inf)
        self.block_slots = max(int(min(_BLOCK_ENTRIES[scenario.clock] // entries, between)), 1)
        self._report_blocks = max(int(between // self.block_slots), 1) if realtime else 1
        if every := scenario.controller.report_slots:  # a report ends where a block does
            self.block_slots = max(n for n in range(1, self.block_slots + 1) if every % n == 0)
            self._report_blocks = every // self.block_slots
        lead = min(_LEAD_BYTES / _ENTRY_BYTES / entries, _LEAD_SLOTS, _LEAD_MS / scenario.period_ms)
        self._lead_blocks = max(int(lead // self.block_slots), 1)
        overdue = _OVERDUE_REPORTS * self._report_blocks
        overdue += scenario.controller.report_delay_slots // self.block_slots
        self._most_unscored = overdue if scenario.controller.learning else math.inf
        self._undrawn = math.ceil(scenario.slots / self.block_slots) - 1
        self._drawn: deque[Block] = deque()
        self._unscored: deque[Iterator[None]] = deque()
        self._promised: Counter[int] = Counter()
        self._broken: Counter[int] = Counter()
        self._report_slot: int | None = None
        self.sheet = Sheet(0, take(self.block_slots))

    @property
    def can_score(self) -> bool:
        return bool(self._unscored)

    @property
    def can_draw(self) -> bool:
        return self._undrawn > 0 and len(self._drawn) + len(self._unscored) < self._lead_blocks

    @property
    def sheet_is_full(self) -> bool:
        return len(self.sheet.grants) == self.block_slots

    @property
    def pressed(self) -> bool:
        """Whether a report is late, or half of the lead is used up."""
        low = self._undrawn > 0 and 2 * len(self._drawn) < self._lead_blocks
        return low or len(self._unscored) > self._report_blocks

    @property
    def behind(self) -> bool:
        """Whether the next slot lacks its channel, or an outer loop its reports."""
        return (not self._drawn and self.sheet_is_full) or len(self._unscored) > self._most_unscored

    def sheet_of(self, slot: int) -> Sheet:
        """Slots come in turn. A block that was not drawn ahead is drawn now."""
        if slot == self.sheet.first + self.block_slots:
            if not self._drawn:
                self.draw()
            self._unscored.append(self._scoring(self.sheet))
            self.sheet = Sheet(slot, self._drawn.popleft())
        return self.sheet

    def draw(self) -> None:
        self._drawn.append(self._take(self.block_slots))
        self._undrawn -= 1

    def score(self) -> OutageReport | None:
        """Do one short step of scoring, and return any report that it completes."""
        if not self._unscored:
            return None
        for _ in self._unscored[0]:
            return None
        self._unscored.popleft()
        if (slot := self._report_slot) is None:
            return None
        promised, broken = self._promised, self._broken
        self._promised, self._broken, self._report_slot = Counter(), Counter(), None
        users = tuple(user for user, count in promised.items() if count)
        counts = (tuple(each[user] for user in users) for each in (promised, broken))
        return OutageReport(slot, users, *counts) if users else None

    def finish(self) -> None:
        """Record every slot that has been transmitted."""
        if self.sheet.grants:
            self._unscored.append(self._scoring(self.sheet))
        while self._unscored:
            self.score()

    def _scoring(self, sheet: Sheet) -> Iterator[None]:
        promised, broken = yield from self._scorer.score(sheet)
        self._promised.update(dict(enumerate(promised)))
        self._broken.update(dict(enumerate(broken)))
        end = sheet.first + self.block_slots
        if end % (self._report_blocks * self.block_slots) == 0:
            self._report_slot = end - 1
