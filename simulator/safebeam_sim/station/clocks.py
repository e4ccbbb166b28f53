"""The two ways that slots pass: in lockstep with the controller, or on the wall clock."""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager

from safebeam.numerics.host import one_blas_thread
from safebeam_sim.station.base_station import BaseStation
from safebeam_sim.station.conversation import Conversation


def run_slots(station: BaseStation, controller: Conversation) -> None:
    """Pass through the scenario's slots. Those that passed are recorded, whatever stops it."""
    try:
        with one_blas_thread:
            if station.scenario.clock == "lockstep":
                _lockstep(station, controller)
            else:
                with short_collections():
                    _realtime(station, controller)
    finally:
        station.finish()


def _lockstep(station: BaseStation, controller: Conversation) -> None:
    """Simulated time stands still while the controller works, so no reply is late."""
    for slot in range(station.scenario.slots):
        sounding, update = station.update(slot, controller.clock)
        controller.send(sounding)
        if update is None:
            controller.listen()
        elif (beams := controller.ask(update)) is not None:
            station.accept(beams, controller.clock(), usable_from=slot)
        station.transmit(slot)
        _tidy(station, controller)


def _realtime(station: BaseStation, controller: Conversation) -> None:
    """Slots begin at fixed times, so that a stall neither shifts the later ones nor is hidden."""
    scenario, clock = station.scenario, controller.clock
    period_s, latency_slots = scenario.period_ms / 1e3, scenario.latency_slots
    start = clock()
    for slot in range(scenario.slots):
        deadline = start + (slot + latency_slots) * period_s
        sounding, update = station.update(slot, clock)
        controller.send(sounding)
        # An update whose deadline passed during a stall is missed without being sent.
        if clock() < deadline:
            controller.send(update)
        station.transmit(slot)
        _tidy(station, controller)  # while the controller is busy, so that no deadline pays for it
        end = deadline if slot == scenario.slots - 1 else start + (slot + 1) * period_s
        for beams in controller.beams_until(end):
            now = clock()
            station.accept(beams, now, usable_from=math.ceil((now - start) / period_s))


def _tidy(station: BaseStation, controller: Conversation) -> None:
    report = station.tidy()
    if report is not None:
        controller.peer.send_report(report)


@contextmanager
def short_collections() -> Iterator[None]:
    """Exempt what exists from garbage collection, since one pass over it outlasts many slots."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
