"""One base station's session: the work that waits for its cell, and doing that work."""

import logging
from collections import deque
from typing import NamedTuple

from safebeam.service.cell import Cell
from safebeam_protocol import Beamformers, Code, Csi, Error, Hello, OutageReport, Welcome
from safebeam_protocol.slots import unwrapped

_log = logging.getLogger("safebeam.service")

_REMEMBERED_REPORTS = 64


class Job(NamedTuple):
    message: Hello | Csi | OutageReport | None  # None is the cell's own tidying
    arrival_s: float
    ignored: tuple[str, ...] = ()  # a hello's unknown fields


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
        # The newest hello and update, each with its reply once there is one, to answer repeats.
        self.hello: Hello | None = None
        self.hello_digest = b""
        self.hello_reply: bytes | None = None
        self.slot = -1  # unwrapped, as are those of the reports
        self.slot_reply: bytes | None = None
        self.report_slots: deque[int] = deque(maxlen=_REMEMBERED_REPORTS)

    def unwrap(self, slot: int) -> int:
        period = self.hello and self.hello.slot_period
        # Counting from one period on keeps a slot just before the first from being negative.
        return unwrapped(slot + (period or 0), self.slot, period)

    def withdraw_update(self) -> bool:
        """Remove the CSI update that waits, if one does."""
        for index, job in enumerate(self.jobs):
            if type(job.message) is Csi:
                del self.jobs[index]
                return True
        return False

    def run(self, job: Job, now_s: float) -> Welcome | Beamformers | Error | None:
        """The reply to `job`, whatever goes wrong."""
        message = job.message
        try:
            if isinstance(message, Hello):
                if self.cell is None:
                    self.cell = Cell(message, lambda: not self.closed, tidies=False)
                else:
                    self.cell.configure(message)
                return Welcome(message.revision, job.ignored or None)
            if self.cell is None:
                return refusal(message, Code.UNKNOWN_CELL, "no hello has been accepted")
            if isinstance(message, Csi):
                return self.cell.solve(message, 1e3 * (now_s - job.arrival_s))
            if message is None:
                self.cell.controller.tidy()
            else:
                self.cell.report(message)
        except ValueError as error:
            return refusal(message, Code.BAD_INPUT, str(error))
        except BaseException as error:  # a panic in Clarabel is not an Exception
            _log.exception("a cell failed", extra={"cell": self.label})
            return refusal(message, Code.INTERNAL, f"{type(error).__name__}: {error}")
        return None


def refusal(message: object, code: Code, cause: str) -> Error:
    """The error that refuses `message`, and names it."""
    slot = message.slot if isinstance(message, Csi) else None
    return Error(code, cause, slot, message.revision if isinstance(message, Hello) else None)
