"""A cell's conversation with the controller, on a thread of its own. No call here waits for it."""

import logging
import queue
import threading
from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safebeam_protocol import Beamformers, Client, Csi, Error, OutageReport
from safebeam_protocol.messages import Complexes, Reals

_log = logging.getLogger("safebeam")

_POLL_S = 1e-3  # the longest that a reply lies unread
_REPORT_SLOTS = 32
_MAX_WAITING = 1024  # beams whose slot has not come


class Timing(NamedTuple):
    """Beams for the estimate of slot t are promised for `hold_slots`, from t + `lead_slots`."""

    slot_ms: float
    lead_slots: int
    hold_slots: int
    budget_ms: float | None


class OnAir(NamedTuple):
    """What one slot is sent with."""

    W: Complexes
    promised: NDArray[np.bool_]
    sinr_db: Reals  # where promised


class Link:
    """Takes over `client`. One thread at a time may call the methods.

    Attributes:
        answered: The newest slot whose estimate got beams or a refusal.
        error: The latest refusal, which has also been logged.
    """

    def __init__(self, client: Client, timing: Timing, users: int, antennas: int) -> None:
        self.client, self._timing = client, timing
        self.answered, self.error, self.closed = -1, "", False
        self._outbox: queue.SimpleQueue[Csi | OutageReport] = queue.SimpleQueue()
        self._arrived: deque[Beamformers] = deque(maxlen=_MAX_WAITING)
        silence = np.zeros((antennas, users), np.complex128)
        self._on_air = OnAir(silence, np.zeros(users, np.bool_), np.zeros(users))
        self._promised_until = -1
        self._counts, self._counted = np.zeros((2, users), np.int64), 0
        self._thread = threading.Thread(target=self._converse, name="safebeam", daemon=True)
        self._thread.start()

    def send_estimate(self, slot: int, H: Complexes) -> None:
        """`H` was measured as `slot` began."""
        slot_ms, lead, hold, budget_ms = self._timing
        now, start, end = (slot_ms * each for each in (slot, slot + lead, slot + lead + hold))
        self._outbox.put(Csi(slot, H, None, budget_ms, now, start, end))

    def beams_for(self, slot: int) -> OnAir:
        """The newest beams that are due. Old ones stay, but their promise ends."""
        _, lead, hold, _ = self._timing
        while self._arrived and self._arrived[0].slot + lead <= slot:
            beams = self._arrived.popleft()
            self._on_air = OnAir(beams.W, beams.served, beams.sinr_db)
            self._promised_until = beams.slot + lead + hold - 1
        if slot > self._promised_until:
            return self._on_air._replace(promised=np.zeros_like(self._on_air.promised))
        return self._on_air

    def count(self, slot: int, sent: OnAir, sinr_db: Reals) -> None:
        """Compare a slot's measured SINR with its promises, and report every so many slots."""
        self._counts += np.stack([sent.promised, sent.promised & ~(sinr_db >= sent.sinr_db)])
        self._counted += 1
        if self._counted % _REPORT_SLOTS == 0 and self._counts.any():
            promised, broken = map(tuple, self._counts.tolist())
            self._outbox.put(OutageReport(slot, tuple(range(len(promised))), promised, broken))
            self._counts[:] = 0

    def close(self) -> None:
        self.closed = True
        self._thread.join()

    def _converse(self) -> None:
        with self.client:
            while not self.closed:
                with suppress(queue.Empty):
                    self._send(self._outbox.get(timeout=_POLL_S))
                for reply in self.client.poll():
                    if isinstance(reply, Beamformers):
                        self._arrived.append(reply)
                        self.answered = reply.slot
                    elif isinstance(reply, Error):
                        self._note(reply.message, reply.slot)

    def _send(self, message: Csi | OutageReport) -> None:
        try:
            if isinstance(message, Csi):
                self.client.send_csi(message)
            else:
                self.client.send_report(message)
        except ValueError as error:
            self._note(str(error), None)

    def _note(self, error: str, slot: int | None) -> None:
        if error != self.error:
            _log.error("%s", error)
        self.error = error
        if slot is not None:
            self.answered = slot
