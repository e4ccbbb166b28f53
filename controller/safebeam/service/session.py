"""One base station's session: the work that waits for its cell, and doing that work."""

import logging
from collections import deque
from typing import NamedTuple

from safebeam.service.cell import Cell
from safebeam.service.pace import Pace
from safebeam_protocol import (
    Beamformers,
    Code,
    Csi,
    Error,
    Hello,
    OutageReport,
    ProtocolError,
    Request,
    Sounding,
    Welcome,
)
from safebeam_protocol.slots import unwrapped

_log = logging.getLogger("safebeam.service")

_REMEMBERED_REPORTS = 64
# A newer request goes to the back of the queue, where a flood of soundings would keep it for ever.
_MOST_OVERTAKING = 64  # soundings


class Job(NamedTuple):
    message: (
        Hello | Csi | Sounding | Request | OutageReport | None
    )  # None is the cell's own tidying
    arrival_s: float
    ignored: tuple[str, ...] = ()  # a hello's unknown fields
    size: int = 0  # of a sounding's frame


class Session:
    """Jobs run one at a time and in order, so `run` needs no lock; all else is the switchboard's.

    Attributes:
        label: The cell's name, made unique among the sessions of this service.
        route: The connection that was last heard from, where replies go.
        busy: Whether a job is running, or the session is in line for a thread.
    """

    def __init__(self, key: str, number: int, label: str) -> None:
        self.key, self.number, self.label = key, number, label
        self.route = b""
        self.heard_s = 0.0
        self.busy = self.closed = False
        self.cell: Cell | None = None
        self.jobs: deque[Job] = deque()
        # The newest hello, and update or request, each with any reply, to answer repeats.
        self.hello: Hello | None = None
        self.hello_digest = b""
        self.hello_reply: bytes | None = None
        self.slot = -1  # unwrapped, as are those of the reports
        self.slot_reply: bytes | None = None
        self.report_slots: deque[int] = deque(maxlen=_REMEMBERED_REPORTS)
        self.seen: set[type] = set()  # the types whose first message has been checked for typos
        self._overtaking: dict[type, int] = {Csi: 0, Request: 0}
        self.pace = Pace()
        self._spared = False  # whether there may be time for more tidying

    @property
    def untidy(self) -> bool:
        return self.cell is not None and not self.closed and self.cell.controller.untidy

    def unwrap(self, slot: int) -> int:
        period = self.hello and self.hello.slot_period
        # Counting from one period on keeps a slot just before the first from being negative.
        return unwrapped(slot + (period or 0), self.slot, period)

    def withdraw(self, kind: type[Csi | Request]) -> bool:
        """Remove the last update or request that waits, unless too many soundings overtook it."""
        overtaking, self._overtaking[kind] = self._overtaking[kind], 0
        for behind, job in enumerate(reversed(self.jobs)):
            overtaking += type(job.message) is Sounding
            if overtaking > _MOST_OVERTAKING:
                break
            if type(job.message) is kind:
                del self.jobs[-1 - behind]
                self._overtaking[kind] = overtaking
                return True
        return False

    def take(self) -> Job:
        """The next job. Without budgets, refitting follows a reply or else precedes the next
        sounding, so that timing changes nothing.
        """
        if type(self.jobs[0].message) is Sounding and not self.pace.hurried and self.untidy:
            return Job(None, self.jobs[0].arrival_s)
        return self.jobs.popleft()

    def plan_tidying(self, job: Job) -> None:
        """After a `job`. Under budgets it comes last, in stages, for as long as there is time."""
        if not (self.untidy and (job.message is not None or self._spared)):
            return
        if not self.pace.hurried:
            self.jobs.extendleft([Job(None, job.arrival_s)] * (type(job.message) is not Sounding))
        elif all(waiting.message is not None for waiting in self.jobs):
            self.jobs.append(Job(None, job.arrival_s))

    def _spare_ms(self, now_s: float) -> float | None:
        if not self.pace.hurried:
            return None
        return 0.0 if self.jobs else 1e3 * self.pace.spare_s(now_s)

    def run(self, job: Job, now_s: float) -> Welcome | Beamformers | Error | None:
        """The reply to `job`, whatever goes wrong."""
        message = job.message
        try:
            if isinstance(message, Hello):
                if self.cell is None:
                    self.cell = Cell(message, lambda: not self.closed, tidies=False, widens=False)
                else:
                    self.cell.configure(message)
                return Welcome(message.revision, job.ignored or None)
            if self.cell is None:
                return refusal(message, Code.UNKNOWN_CELL, "no hello has been accepted")
            if isinstance(message, Csi):
                return self.cell.solve(message, 1e3 * (now_s - job.arrival_s))
            if isinstance(message, Request):
                return self.cell.decide(message, 1e3 * (now_s - job.arrival_s))
            if message is None:
                self._spared = self.cell.controller.tidy(self._spare_ms(now_s))
            elif isinstance(message, Sounding):
                self.cell.observe(message)
            else:
                self.cell.report(message)
        except ProtocolError as error:
            return refusal(message, error.code, str(error))
        except ValueError as error:
            return refusal(message, Code.BAD_INPUT, str(error))
        except BaseException as error:  # a panic in Clarabel is not an Exception
            _log.exception("a cell failed", extra={"cell": self.label})
            return refusal(message, Code.INTERNAL, f"{type(error).__name__}: {error}")
        return None


def refusal(message: object, code: Code, cause: str) -> Error:
    """The error that refuses `message`, and names it."""
    if isinstance(message, Sounding):
        return Error(code, cause, sounding=message.slot)
    slot = message.slot if isinstance(message, Csi | Request) else None
    return Error(code, cause, slot, message.revision if isinstance(message, Hello) else None)
