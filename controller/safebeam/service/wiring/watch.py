"""Passing a cell's messages to the checks, and logging what they find."""

import logging
from weakref import WeakKeyDictionary

import numpy as np

from safebeam.service.session import Job, Session
from safebeam.service.wiring.antennas import Antennas
from safebeam.service.wiring.estimates import Estimates
from safebeam.service.wiring.evidence import Finding, Mistake, Update
from safebeam.service.wiring.reach import Reach
from safebeam.service.wiring.reports import Reports
from safebeam_protocol import Beamformers, Csi, Hello, OutageReport, Welcome

_log = logging.getLogger("safebeam.service")

_EVERY = 4  # updates, of which one goes to the checks that need no unbroken run


class Watch:
    """One cell's checks. Each finding is given once."""

    def __init__(self) -> None:
        self._hello: Hello | None = None
        self._csi: Csi | None = None
        self._told: set[tuple[Mistake, ...]] = set()
        self._start((0, 0))

    def see(self, message: object) -> list[Finding]:
        """Take the cell's accepted messages and its beams, in the order that they were handled."""
        found: list[Finding | None] = []
        if isinstance(message, Hello):
            self._hello = message
        elif isinstance(message, Csi):
            self._csi = message
        elif isinstance(message, OutageReport):
            verdict = self._reports.report(message)
            found = [verdict] if verdict and not self._explained(verdict) else []
        elif isinstance(message, Beamformers):
            csi, self._csi = self._csi, None
            if self._hello and csi and csi.slot == message.slot:
                with np.errstate(all="ignore"):
                    found = self._check(Update(self._hello, csi, message))
        news = [each for each in found if each and each.mistakes not in self._told]
        self._told.update(each.mistakes for each in news)
        return news

    def _explained(self, verdict: Finding) -> bool:
        """Repeated antennas fail promises as any mistake might, and one guess is enough."""
        return (Mistake.ANTENNAS,) in self._told or bool(self._told and len(verdict.mistakes) > 1)

    def _start(self, layout: tuple[int, int]) -> None:
        self._layout, self._count = layout, 0
        self._antennas, self._reach = Antennas(layout[1]), Reach()
        self._estimates, self._reports = Estimates(), Reports()

    def _check(self, update: Update) -> list[Finding | None]:
        if (layout := (update.num_subbands, update.H.shape[2])) != self._layout:
            self._start(layout)
        self._count += 1
        self._reports.add(update)
        found: list[Finding | None] = [*self._estimates.add(update)]
        if self._count % _EVERY == 0:
            found.append(self._antennas.add(update))
        elif self._count % _EVERY == _EVERY // 2:  # so that no update pays for both
            found.append(self._reach.add(update))
        return found


class WiringLog:
    """A switchboard's observer. A cell whose checks fail is served on without them."""

    def __init__(self) -> None:
        self._watches: WeakKeyDictionary[Session, Watch | None] = WeakKeyDictionary()

    def observe(self, session: Session, job: Job, reply: Welcome | Beamformers | None) -> None:
        if session not in self._watches:
            self._watches[session] = Watch()
        if (watch := self._watches[session]) is None:
            return
        try:
            findings = watch.see(job.message) + watch.see(reply)
        except Exception:
            self._watches[session] = None
            _log.exception("the wiring checks have stopped", extra={"cell": session.label})
            return
        for finding in findings:
            fields = {"cell": session.label, "mistakes": finding.mistakes}
            _log.warning("check the wiring: %s", finding, extra=fields)
