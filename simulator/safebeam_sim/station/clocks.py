"""The two ways that slots pass: in lockstep with the controller, or on the wall clock."""

import gc
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager

from safebeam.numerics.host import one_blas_thread
from safebeam_sim.station.base_station import BaseStation
from safebeam_sim.station.chores import Chores
from safebeam_sim.station.conversation import Conversation

_log = logging.getLogger("safebeam")
_LISTEN_S = 0.1  # between looks at the socket while the clock stands, which keep the cell alive


def run_slots(station: BaseStation, controller: Conversation) -> None:
    """Pass through the scenario's slots. Those that passed are recorded, whatever stops it."""
    try:
        with one_blas_thread:
            if station.scenario.clock == "lockstep":
                _lockstep(station, controller)
            else:
                with short_collections():
                    _RealTime(station, controller).run()
    finally:
        station.ledger.finish()


def _lockstep(station: BaseStation, controller: Conversation) -> None:
    """Simulated time stands still while the controller works, so no reply is late."""
    prompt = station.scenario.controller.report_slots  # or else scoring takes a step in each slot
    for slot in range(station.scenario.slots):
        soundings, update = station.update(slot, controller.clock)
        for sounding in soundings:
            controller.send(sounding)
        if update is None:
            controller.listen()
        elif (beams := controller.ask(update)) is not None:
            station.accept(beams, controller.clock(), usable_from=slot)
        station.transmit(slot)
        station.score()
        while station.ledger.can_score and (prompt or station.ledger.sheet_is_full):
            station.score()
        controller.report(station.reports())


class _RealTime:
    """Slots begin at fixed times, so that a stall neither shifts the later ones nor is hidden.

    Channels are drawn ahead and scored afterwards, in time that a slot has to spare. If that is too
    little, the clock stops between two slots while the simulator catches up.
    """

    def __init__(self, station: BaseStation, controller: Conversation) -> None:
        self._station, self._controller, self._clock = station, controller, controller.clock
        self._chores = Chores(station, controller)
        self._period_s = station.scenario.period_ms / 1e3
        self._latency = station.scenario.latency_slots
        self._start_s = 0.0  # of slot 0, had the clock never stopped
        self._resumed = 0  # the first slot since it last did

    def run(self) -> None:
        station, controller, slots = self._station, self._controller, self._station.scenario.slots
        self._catch_up()
        began_s = self._start_s = self._clock()
        for slot in range(slots):
            if station.ledger.behind:
                self._stop_before(slot)
            soundings, update = station.update(slot, self._clock)
            # An update whose deadline passed during a stall is missed without being sent.
            if self._clock() < self._time_of(slot + self._latency):
                controller.send(update)
            for sounding in soundings:  # which have no deadline, and serve the next request
                controller.send(sounding)
            station.transmit(slot)
            controller.report(station.reports())
            self._pass_until(self._time_of(slot + (self._latency if slot == slots - 1 else 1)))
        if self._resumed:
            stood_s = self._start_s - began_s
            _log.warning("the clock stood for %.2f s in all, for the simulator's own work", stood_s)

    def _time_of(self, slot: int) -> float:
        return self._start_s + slot * self._period_s

    def _pass_until(self, end: float) -> None:
        """Unless they press, chores wait for the reply, so that its latency is the controller's."""
        station = self._station
        while True:
            worked = (not station.awaits or station.ledger.pressed) and self._chores.step(end)
            self._receive(self._clock() if worked else end)
            if self._clock() >= end:
                return

    def _receive(self, end: float) -> None:
        for beams in self._controller.beams_by(end):
            now = self._clock()
            usable_from = math.ceil((now - self._start_s) / self._period_s)
            if beams.slot < self._resumed:  # its deadline had passed when the clock stopped
                usable_from = max(usable_from, self._resumed + self._latency)
            self._station.accept(beams, now, usable_from)

    def _stop_before(self, slot: int) -> None:
        """Replies on their way get until their deadlines, and gain nothing by the stop."""
        stopped_s, last_deadline = self._clock(), self._time_of(slot - 1 + self._latency)
        while self._station.awaits and self._clock() < last_deadline:
            self._receive(last_deadline)
        self._resumed = slot
        self._catch_up()
        self._start_s += self._clock() - stopped_s

    def _catch_up(self) -> None:
        listened_s = self._clock()
        while self._chores.step():
            if self._clock() > listened_s + _LISTEN_S:
                listened_s = self._clock()
                for beams in self._controller.beams_by(listened_s):
                    self._station.accept(beams, listened_s, self._resumed + self._latency)


@contextmanager
def short_collections() -> Iterator[None]:
    """Exempt what exists from garbage collection, since one pass over it outlasts many slots."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
