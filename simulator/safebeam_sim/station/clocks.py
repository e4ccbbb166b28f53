"""The two ways that slots pass: in lockstep with the controller, or on the wall clock."""

import gc
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from safebeam_protocol import Beamformers, Csi, Error, OutageReport, Reply, State
from safebeam_sim.station.base_station import BaseStation

_log = logging.getLogger("safebeam")
_NAP_S = 0.1  # the longest wait between two calls of `watch`


class Peer(Protocol):
    """The part of `safebeam_protocol.Client` that a run needs."""

    state: State

    def send_csi(self, csi: Csi) -> None: ...
    def send_report(self, report: OutageReport) -> bool: ...
    def wait(self, timeout_s: float) -> list[Reply]: ...


class Loop:
    """Runs a base station against a controller.

    Args:
        watch: Called in every slot and during every wait, at points where it may raise to stop.
        patience_s: How long a controller may be absent, at the start or in lockstep.
    """

    def __init__(
        self,
        station: BaseStation,
        peer: Peer,
        watch: Callable[[], None] = lambda: None,
        patience_s: float = math.inf,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self._station, self._peer, self._watch = station, peer, watch
        self._patience_s, self._clock = patience_s, clock
        self._warned: set[str] = set()

    def connect(self) -> None:
        """Wait until the controller has prepared for the cell."""
        replies = self._replies()
        while self._peer.state is not State.READY:
            next(replies)

    def run(self) -> None:
        """Pass through the scenario's slots. Those that passed are recorded, whatever stops it."""
        try:
            if self._station.scenario.clock == "lockstep":
                self._lockstep()
            else:
                with _without_collection():
                    self._realtime()
        finally:
            self._station.finish()

    def _lockstep(self) -> None:
        """Simulated time stands still while the controller works, so no reply is late."""
        station = self._station
        for slot in range(station.scenario.slots):
            update = station.update(slot, self._clock)
            if update is not None:
                self._peer.send_csi(update)
                answer = next(r for r in self._replies() if getattr(r, "slot", None) == slot)
                if isinstance(answer, Beamformers):
                    station.accept(answer, self._clock(), slot)
            station.transmit(slot)
            self._tidy()
            self._watch()

    def _realtime(self) -> None:
        """Slots begin at fixed times, so that one stall neither shifts nor hides the rest."""
        station, clock = self._station, self._clock
        period_s, latency_slots = station.scenario.period_ms / 1e3, station.scenario.latency_slots
        start = clock()
        for slot in range(station.scenario.slots):
            update = station.update(slot, clock)
            # An update whose deadline passed during a stall is missed without being sent.
            if update is not None and clock() < start + (slot + latency_slots) * period_s:
                self._peer.send_csi(update)
            station.transmit(slot)
            # The controller is busy now, so this work costs the deadline nothing.
            self._tidy()
            last = slot == station.scenario.slots - 1
            end = start + (slot + (latency_slots if last else 1)) * period_s
            while True:
                self._watch()
                for reply in self._wait(min(end - clock(), _NAP_S)):
                    if isinstance(reply, Beamformers):
                        now = clock()
                        station.accept(reply, now, math.ceil((now - start) / period_s))
                if clock() >= end:
                    break

    def _tidy(self) -> None:
        report = self._station.tidy()
        if report is not None:
            self._peer.send_report(report)

    def _wait(self, timeout_s: float) -> list[Reply]:
        replies = self._peer.wait(timeout_s)
        for reply in replies:
            if isinstance(reply, Error):
                if self._peer.state is State.REFUSED:
                    raise ValueError(f"the controller refused the cell: {reply.message}")
                if reply.code not in self._warned:
                    self._warned.add(reply.code)
                    _log.warning("the controller answered %s: %s", reply.code, reply.message)
        return replies

    def _replies(self) -> Iterator[Reply]:
        """Replies as they come, for as long as the controller shows signs of life."""
        seen = self._clock()
        while True:
            yield from self._wait(_NAP_S)
            self._watch()
            if self._peer.state is not State.ABSENT:
                seen = self._clock()
            elif self._clock() - seen > self._patience_s:
                raise TimeoutError(
                    f"no controller has answered for {self._patience_s:g} s: check that "
                    "`safebeam serve` is running there, and that it accepts these keys"
                )


@contextmanager
def _without_collection() -> Iterator[None]:
    """Exempt what exists from garbage collection, since one pass over it outlasts many slots."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
