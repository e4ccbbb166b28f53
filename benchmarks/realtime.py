"""The real-time closed loop over ZeroMQ, beside a bare echo on the same schedule.

The echo answers frames of the same size from another process and computes nothing, so its late
share is what the machine alone costs. Rounds of the two alternate.
"""

import struct
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.service_common import echo
from benchmarks.tables import parser, row, table
from safebeam_protocol import Csi, encode
from safebeam_protocol.sockets import Dealer
from safebeam_sim.results import Run, read_run
from safebeam_sim.runs.comparison import Remote, run_designs
from safebeam_sim.scenario import Scenario, make_scenario, with_overrides
from safebeam_sim.station.peers import child_controller

# Method, subbands, antennas, users, and the period in ms.
CASES = (
    ("loading", 1, 8, 8, 1.0),
    ("loading", 51, 8, 4, 2.0),
    ("loading", 51, 32, 8, 10.0),
    ("bernstein", 1, 4, 4, 1.0),
    ("bernstein", 1, 8, 8, 5.0),
)
_HEADER = struct.Struct("dq")  # no delay, and the slot


def case(
    method: str, subbands: int, antennas: int, users: int, period_ms: float, seconds: float
) -> Scenario:
    """The default targets and errors, for users who walk, or slower under `bernstein`."""
    return make_scenario(
        {
            "subbands": subbands,
            "antennas": antennas,
            "users": users,
            "log_matrices": subbands == 1,
            "controller": {"method": method},
            "clock": "realtime",
            "period_ms": period_ms,
            "slots": round(seconds * 1e3 / period_ms),
            "channel": {
                "fading": "clustered" if subbands > 1 else "jakes",
                "angle_spread_deg": 60,
                "doppler_hz": 10 if method == "loading" else 10 / period_ms,
            },
        }
    )


def closed_loop(scenario: Scenario, endpoint: str) -> Run:
    with tempfile.TemporaryDirectory() as directory:
        run_designs([scenario], Path(directory), Remote(endpoint), lambda: None)
        return read_run(directory)


@contextmanager
def echo_socket() -> Iterator[Dealer]:
    with echo() as endpoint, closing(Dealer(endpoint)) as socket:
        while not socket.send(_HEADER.pack(0, -1)):
            time.sleep(0.01)
        yield socket


def late_echoes(scenario: Scenario, socket: Dealer) -> int:
    """How many frames, each sent as its slot begins, are not back when it ends."""
    padding = encode(
        Csi(0, np.zeros((*scenario.band_shape, scenario.users, scenario.antennas), np.complex128))
    )
    on_time, start = 0, time.perf_counter()
    for slot in range(scenario.slots):
        end, frame = start + (slot + 1) * scenario.period_ms / 1e3, _HEADER.pack(0, slot) + padding
        if time.perf_counter() < end:
            socket.send(frame)
        while (left := end - time.perf_counter()) > 0:
            if socket.readable():
                on_time += socket.receive() == frame and time.perf_counter() <= end
            else:
                socket.wait(left)
    return scenario.slots - on_time


def report(runs: list[Run], echo_late: int) -> None:
    scenario = runs[0].scenario
    missed, rung, latency_ms, served, broken = (
        np.concatenate([getattr(run, name) for run in runs])
        for name in ("missed", "rung", "latency_ms", "served", "broken")
    )
    band = f"{scenario.subbands} of " * (scenario.subbands > 1)
    rungs = Counter(name for name in rung if name)
    row(
        f"`{scenario.method}`",
        f"{band}{scenario.antennas}×{scenario.users} every {scenario.period_ms:g} ms",
        f"{missed.mean():.2%} of {missed.size}",
        f"{echo_late / missed.size:.2%}",
        " / ".join(f"{value:.2f}" for value in np.nanpercentile(latency_ms, (50, 99))),
        f"{served.mean():.1%}",
        f"{broken.sum() / max(served.sum(), 1):.2%}",
        ", ".join(f"{name} {count / rungs.total():.1%}" for name, count in rungs.most_common()),
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("cases", nargs="*", type=int, help="their numbers, from 0")
    options = arguments.parse_args()
    rounds, seconds = (1, 3.0) if options.quick else (3, 6.0)
    lateness = "Updates late", "Bare echo late", "Latency p50 / p99, ms"
    table(
        "Real-time closed loop", "Method", "Loop", *lateness, "Served", "Promised outage", "Rungs"
    )
    with child_controller("bernstein") as child, echo_socket() as socket:
        for number in options.cases or range(len(CASES)):
            scenario = case(*CASES[number], seconds)
            runs, echo_late = [], 0
            for seed in range(rounds):
                runs.append(closed_loop(with_overrides(scenario, {"seed": seed}), child.endpoint))
                echo_late += late_echoes(scenario, socket)
            report(runs, echo_late)


if __name__ == "__main__":
    main()
