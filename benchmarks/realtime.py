"""The real-time closed loop over ZeroMQ, beside a bare echo on the same schedule.

The echo answers frames as large as the beams from another process and computes nothing, so its late
share is what the machine alone costs. Rounds of the two alternate. A loop keeps time if at most 1%
more of its updates are late than the echo's, and it serves 90%; a late update serves nobody.
A case that does not is tried again with a longer slot.
"""

import bisect
import struct
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.service_common import echo
from benchmarks.tables import parser, row, table
from safebeam_protocol import Csi, encode
from safebeam_protocol.sockets import Dealer
from safebeam_sim.results import Run, read_run
from safebeam_sim.runs.comparison import Remote, run_designs
from safebeam_sim.scenario import Scenario, with_overrides
from safebeam_sim.station.peers import child_controller

_HEADER = struct.Struct("dq")  # no delay, and the slot
_SOUNDING_MS = 5.0
_SPIN_S = 2e-3  # as a client's
_MOST_EXTRA_LATE, _LEAST_SERVED = 0.01, 0.9
_OBJECTIVES = "power", "rate"
_BANDS = 2, 4, 8, 16, 32, 51, 106  # subbands, among which the largest is sought


class Case(NamedTuple):
    """A band is sounded every 5 ms and decided in each slot. One subband has CSI in each slot."""

    method: str
    subbands: int
    antennas: int
    users: int
    period_ms: float
    objective: str = "power"

    def __str__(self) -> str:
        size, pace = f"{self.antennas}×{self.users}", f"every {self.period_ms:g} ms"
        if self.subbands == 1:
            return f"`{self.method}`, {size}, {pace}"
        return f"{self.subbands} of {size} for {self.objective}, decided {pace}"

    def scenario(self, seconds: float, seed: int, budget: float) -> Scenario:
        """The default targets and errors, for users who walk."""
        keys: dict[str, object] = {
            "subbands": self.subbands,
            "antennas": self.antennas,
            "users": self.users,
            "clock": "realtime",
            "period_ms": self.period_ms,
            "slots": round(seconds * 1e3 / self.period_ms),
            "seed": seed,
            "log_matrices": False,
            "controller.budget_ms": budget * self.period_ms,
            "controller.method": self.method,
            "controller.objective": self.objective,
        }
        if self.subbands > 1:
            keys |= {
                "channel.fading": "clustered",
                "channel.angle_spread_deg": 60,
                "csi.interval_slots": round(_SOUNDING_MS / self.period_ms),
                "controller.decide_slots": 1,
            }
        if self.objective == "rate":
            keys["spec.max_power"] = self.subbands * self.users
        return with_overrides(Scenario(), keys)


CASES = (
    Case("loading", 1, 8, 8, 1.0),
    *(Case("loading", 51, 8, 4, 1.0, objective) for objective in _OBJECTIVES),
    *(Case("loading", 51, 32, 8, 2.5, objective) for objective in _OBJECTIVES),
    Case("bernstein", 1, 4, 4, 1.0),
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
                socket.wait(left, _SPIN_S)
    return scenario.slots - on_time


def report(case: Case, runs: list[Run], echo_late: float) -> bool:
    """Print the row of `case`, and say whether it keeps time."""
    due, missed, rung, latency_ms = (
        np.concatenate([getattr(run, name) for run in runs])
        for name in ("due", "missed", "rung", "latency_ms")
    )
    wanted, promised, _, broken = np.sum(
        [[flags.sum() for flags in run.outcomes[:4]] for run in runs], axis=0
    )
    late, served = missed.sum() / due.sum(), promised / wanted
    rungs = Counter(name for name in rung if name)
    keeps = bool(late <= echo_late + _MOST_EXTRA_LATE and served >= _LEAST_SERVED)
    row(
        case,
        f"{late:.2%} of {due.sum()}",
        f"{echo_late:.2%}",
        " / ".join(f"{value:.2f}" for value in np.nanpercentile(latency_ms, (50, 99))),
        f"{served:.1%}",
        f"{broken / max(promised, 1):.2%}",
        ", ".join(f"{name} {count / rungs.total():.1%}" for name, count in rungs.most_common()),
        "yes" if keeps else "no",
    )
    return keeps


class Bench(NamedTuple):
    endpoint: str
    echo: Dealer
    rounds: int
    seconds: float  # of each round
    budget: float  # as a share of the slot

    def measure(self, case: Case) -> bool:
        runs, echo_late = [], 0.0
        for seed in range(self.rounds):
            scenario = case.scenario(self.seconds, seed, self.budget)
            runs.append(closed_loop(scenario, self.endpoint))
            echo_late += late_echoes(scenario, self.echo) / scenario.slots / self.rounds
        return report(case, runs, echo_late)

    def largest_band(self, objective: str) -> int | None:
        """By bisection, which takes a band to be no easier than a narrower one."""

        def fails(subbands: int) -> bool:
            return not self.measure(Case("loading", subbands, 8, 4, 0.5, objective))

        kept = bisect.bisect_left(_BANDS, True, key=fails)
        return _BANDS[kept - 1] if kept else None


def main() -> None:
    arguments = parser(__doc__)
    numbers = f"their numbers, from 0; {len(CASES)} is the search for the largest band"
    arguments.add_argument("cases", nargs="*", type=int, help=numbers)
    arguments.add_argument("--budget", type=float, default=0.8, help="as a share of the slot")
    options = arguments.parse_args()
    chosen = options.cases or range(len(CASES) + 1)
    rounds, seconds, search_seconds = (1, 1.5, 1.5) if options.quick else (1, 10.0, 3.0)
    columns = "Loop", "Updates late", "Bare echo late", "Latency p50 / p99, ms", "Served"
    names = *columns, "Promised outage", "Rungs", "Keeps time"
    with child_controller("bernstein") as child, echo_socket() as socket:
        table(f"Real-time closed loop; bands are sounded every {_SOUNDING_MS:g} ms", *names)
        for number, case in enumerate(CASES):
            if number in chosen:
                bench = Bench(child.endpoint, socket, rounds, seconds, options.budget)
                if not bench.measure(case):
                    bench.measure(case._replace(period_ms=2.5 if case.period_ms == 1 else 5.0))
        if len(CASES) in chosen:
            table("The search for the largest band that keeps 0.5 ms slots", *names)
            bench = Bench(child.endpoint, socket, 1, search_seconds, options.budget)
            largest = [bench.largest_band(objective) or "none" for objective in _OBJECTIVES]
            table("The largest band of 8×4 that keeps 0.5 ms slots", "Objective", "Subbands")
            for cells in zip(_OBJECTIVES, largest, strict=True):
                row(*cells)


if __name__ == "__main__":
    main()
