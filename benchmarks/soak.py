"""A long run of a cell and a band while a third floods: memory must stay flat, and all answer."""

import itertools
import multiprocessing
import time
from collections.abc import Generator
from multiprocessing.synchronize import Event

import numpy as np

from benchmarks.service_common import channels, exchange, hello, service
from benchmarks.tables import parser, row, table
from safebeam_protocol import CellSpec, Client, Csi, Hello, OutageReport, Request, Sounding
from safebeam_protocol.probe import check_health
from safebeam_sim.radio import Link
from safebeam_sim.scenario import make_scenario

_FLOOD = 10  # times the rate at which the flooding cell is served when it is alone
_FLOOD_USERS, _FLOOD_ANTENNAS = 12, 16
_CYCLE = 1000  # slots, through which the channels run forth and back
_SAMPLES = 20  # of memory
_BAND_EVERY = 10  # of the steady cell's slots
_SOUNDED_EVERY = 2  # of the band's slots
_SILENT = tuple(range(10**6, 10**6 + 296))  # users of the band's pool that never sound
_FRAME = 1024  # slots of 1 ms, after which the band's counter and clock wrap


def _there_and_back(slot: int) -> int:
    return abs(slot % (2 * _CYCLE) - _CYCLE)


def _flood(endpoint: str, stop: Event, rate: "multiprocessing.Queue[float]") -> None:
    """Measures the rate at which it can be served, reports that, and sends `_FLOOD` times it.

    Updates take turns with soundings and requests.
    """
    H = channels(_CYCLE + 1, _FLOOD_USERS, _FLOOD_ANTENNAS, seed=1)
    with Client(endpoint, hello("flood", _FLOOD_ANTENNAS, _FLOOD_USERS)) as client:
        exchange(client, Csi(0, H[0]))
        began = time.perf_counter()
        for slot in range(1, _CYCLE):
            exchange(client, Csi(slot, H[slot]))
        served = (_CYCLE - 1) / (time.perf_counter() - began)
        rate.put(served)
        began, slot = time.perf_counter(), _CYCLE
        while not stop.wait(0.001):
            due = _CYCLE + int(_FLOOD * served * (time.perf_counter() - began))
            while slot < due:
                channel = H[_there_and_back(slot // _FLOOD)]
                if slot // _CYCLE % 2:
                    client.send_csi(Csi(slot, channel))
                else:
                    client.send_sounding(Sounding(slot, channel, slot))
                    client.send_request(Request(slot, tuple(range(_FLOOD_USERS)), slot))
                slot += 1
            client.poll()


def _band(endpoint: str) -> Generator[float, None, None]:
    """Each step is a request that uses every option of the wire. Yields the share with an MCS."""
    moving = {"fading": "clustered", "doppler_hz": 30, "angle_spread_deg": 40}
    link = Link(make_scenario({"subbands": 24, "channel": moving, "csi": {"random_phase": True}}))
    spec = CellSpec(-10, 0.1, 0.1, max_power=24, max_antenna_power=4, measurement_noise=0.002)
    options = {"objective": "rate", "precision": "single", "subband_width": 1.0, "learning": True}
    wraps = {"slot_period": _FRAME, "clock_period_ms": _FRAME}
    cell = {"coherent": False, "max_layers": 3, "mcs_table": "256qam"}
    with Client(endpoint, Hello("band", spec, "loading", **options, **wraps, **cell)) as client:
        for slot in itertools.count():
            users = (0, 1, 2, 3 + slot // 500)  # one is replaced now and then
            now = slot % _FRAME
            H, left = link.take(1).csi[0], (users[-1] - 1,) if slot >= 500 else None
            if slot % _SOUNDED_EVERY == 0:
                comb = np.arange(24)[:, None, None] % 2 == slot // _SOUNDED_EVERY % 2
                parts = {"forget": left, "sounded": comb, "terminal_ids": (0, 0, *users[2:])}
                H = np.where(comb, H, np.nan)
                client.send_sounding(Sounding(now, H, np.full(4, now), users, **parts))
            beams = exchange(client, Request(now, users + _SILENT, (now + 1) % _FRAME))
            client.send_report(OutageReport(now, users, (1,) * 4, (int(slot % 10 == 0),) * 4))
            yield float(np.mean(beams.mcs[:4] >= 0))


def _counts(endpoint: str) -> dict[str, int]:
    health = check_health(endpoint, timeout_s=30)
    if health is None or health.counts is None:
        raise TimeoutError("the controller has stopped answering")
    return health.counts


def main() -> None:
    slots = 4000 if parser(__doc__).parse_args().quick else 200_000
    H = channels(_CYCLE + 1, 4, 4)
    context = multiprocessing.get_context("spawn")
    stop, rate = context.Event(), context.Queue()
    latency_ms, memory_mb, answered = np.zeros(slots), [], 0
    with service() as running:
        flooder = context.Process(target=_flood, args=(running.endpoint, stop, rate), daemon=True)
        flooder.start()
        served_rate = rate.get(timeout=300)
        band, rated = _band(running.endpoint), []
        before, start = _counts(running.endpoint), time.perf_counter()
        with Client(running.endpoint, hello("steady", 4)._replace(learning=True)) as client:
            for slot in range(slots):
                began = time.perf_counter()
                answered += exchange(client, Csi(slot, H[_there_and_back(slot)])).slot == slot
                latency_ms[slot] = 1e3 * (time.perf_counter() - began)
                if slot % _BAND_EVERY == 0:
                    rated.append(next(band))
                if slot % 100 == 99:
                    client.send_report(OutageReport(slot, (0, 1, 2, 3), (100,) * 4, (1,) * 4))
                if (slot + 1) % (slots // _SAMPLES) == 0:
                    memory_mb.append(running.memory_mb)
        after, seconds = _counts(running.endpoint), time.perf_counter() - start
        band.close()
        stop.set()
        flooder.join()
    solved = after["solved"] - before["solved"] - answered - len(rated)
    flood_rate = (solved + after.get("superseded", 0) - before.get("superseded", 0)) / seconds
    settled = memory_mb[1:]
    p50, p99, worst = np.percentile(latency_ms[1:], [50, 99, 100])
    table("Three cells on one service.", "Measure", "Measured")
    row("Slots of the steady 4×4 cell answered", f"{answered:,} of {slots:,}")
    row("Its round trip: p50, p99, max", f"{p50:.2f}, {p99:.2f}, {worst:.1f} ms")
    row("Requests of the band, and users with an MCS", f"{len(rated):,}, {np.mean(rated):.1%}")
    row("Flood received / rate served alone", f"{flood_rate / served_rate:.1f}")
    row("Flood received, and solved, a second", f"{flood_rate:,.0f}, {solved / seconds:,.0f}")
    row("Memory, from a tenth of the run on", f"{min(settled):.1f} to {max(settled):.1f} MB")
    row("Its spread", f"{max(settled) / min(settled) - 1:.2%}")


if __name__ == "__main__":
    main()
