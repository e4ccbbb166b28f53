"""A downlink in GNU Radio, with its beams from a running `safebeam serve`.

symbols → precoder → + pilots → fading and noise → receivers
              ↑                                        │
              └───────── estimates and SINRs ──────────┘
"""

import argparse
import itertools
import queue
import signal
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr

from air import Air
from modem import PILOT_SAMPLES, SLOT_SAMPLES, Receivers, Symbols, pilots
from safebeam_precoder import Precoder
from safebeam_protocol import CellSpec, Hello, State

USERS, ANTENNAS, SAMPLE_RATE, DOPPLER_HZ = 3, 8, 32e3, 1.0
SINR_DB, OUTAGE, NOISE, MAX_POWER = 7.0, 0.1, 0.1, 10.0
SLOT_S, BUDGET_MS = SLOT_SAMPLES / SAMPLE_RATE, 10.0
PROGRESS_SLOTS = 100

Outcome = dict[str, Any]


class Outcomes(gr.basic_block):
    """Hands the precoder's outcomes to the main thread."""

    def __init__(self) -> None:
        super().__init__("outcomes", None, None)
        self.queue: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        self.message_port_register_in(pmt.intern("outcome"))
        self.set_msg_handler(pmt.intern("outcome"), self.on_outcome)

    def on_outcome(self, message: Any) -> None:
        self.queue.put(pmt.to_python(message))


class Downlink(gr.top_block):
    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__("downlink")
        spec = CellSpec(
            SINR_DB, OUTAGE, NOISE, max_power=MAX_POWER, measurement_noise=NOISE / PILOT_SAMPLES
        )
        self.precoder = Precoder(
            options.connect,
            Hello("gnu-radio", spec, options.method, learning=True, doppler_hz=DOPPLER_HZ),
            USERS,
            ANTENNAS,
            SAMPLE_RATE,
            SLOT_SAMPLES,
            budget_ms=None if options.lockstep else BUDGET_MS,
            key=options.key,
            server_key=options.server_key,
        )
        # Python's blocks are kept as attributes, since the graph does not keep them alive.
        self.symbols, self.receivers = Symbols(USERS), Receivers(USERS, ANTENNAS)
        self.outcomes = Outcomes()
        self.air = Air(USERS, ANTENNAS, DOPPLER_HZ / SAMPLE_RATE, NOISE, options.seed)
        for user in range(USERS):
            self.connect((self.symbols, user), (self.precoder, user))
            self.connect((self.air, user), (self.receivers, user))
        for antenna, row in enumerate(pilots(ANTENNAS)):
            add = blocks.add_cc()
            self.connect((self.precoder, antenna), add, (self.air, antenna))
            self.connect(blocks.vector_source_c(row.tolist(), True), (add, 1))
        self.msg_connect(self.receivers, "feedback", self.precoder, "feedback")
        self.msg_connect(self.precoder, "outcome", self.outcomes, "outcome")


def play(graph: Downlink, lockstep: bool, wait_s: float) -> Iterator[Outcome]:
    """Stand in for a radio's clock: send a slot every SLOT_S, or in lockstep after each reply."""
    link = graph.precoder.link

    def wait_for(condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + wait_s
        while not condition():
            if link.client.state is State.REFUSED:
                sys.exit("the controller refused the cell")
            if time.monotonic() > deadline:
                sys.exit(f"no controller has answered for {wait_s:g} s: is `safebeam serve` up?")
            time.sleep(5e-4)

    wait_for(lambda: link.client.state is State.READY)
    for slot in itertools.count():
        end = time.monotonic() + SLOT_S
        graph.symbols.clock.release()
        yield graph.outcomes.queue.get()
        if lockstep:
            wait_for(lambda: link.answered == slot)  # noqa: B023
        else:
            time.sleep(max(end - time.monotonic(), 0))


def describe(outcomes: list[Outcome]) -> str:
    """Each user's share of slots with a promise, and of all slots below the target."""
    promised, sinr_db, power = (
        np.array([each[name] for each in outcomes]) for name in ("promised", "sinr_db", "power")
    )
    served, outage = (
        " ".join(f"{share:.1%}" for share in flags.mean(axis=0))
        for flags in (promised, sinr_db < SINR_DB)
    )
    slots = f"slots {outcomes[0]['slot']} to {outcomes[-1]['slot']}"
    return f"{slots}: promised {served}, outage {outage}, power {power.mean():.3f}"


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--connect", default="tcp://127.0.0.1:5555", help="the controller")
    add("--method", default="bernstein", help="`nominal` gives non-robust beams")
    add("--slots", type=int, default=1000, help="how many to send; Ctrl-C stops sooner")
    add("--seed", type=int, default=0, help="of the fading and the noise")
    add("--lockstep", action="store_true", help="let the air wait for the controller")
    add("--wait-s", type=float, default=240, help="for a controller, at the start or in lockstep")
    add("--key", default="", help="for CURVE: this radio's secret key")
    add("--server-key", default="", help="for CURVE: the controller's public key")
    options = parser.parse_args()
    if options.slots < 1 or options.seed < 0:
        parser.error("--slots must be 1 or more, and --seed 0 or more")
    return options


def main() -> None:
    options = parse_options()
    try:
        graph = Downlink(options)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    outcomes = []
    for stop in (signal.SIGINT, signal.SIGTERM):  # a shell starts background jobs deaf to the first
        signal.signal(stop, signal.default_int_handler)
    graph.start()
    try:
        for outcome in itertools.islice(
            play(graph, options.lockstep, options.wait_s), options.slots
        ):
            outcomes.append(outcome)
            if len(outcomes) % PROGRESS_SLOTS == 0:
                print(describe(outcomes[-PROGRESS_SLOTS:]), file=sys.stderr)
    except KeyboardInterrupt:
        pass
    finally:
        graph.stop()
        graph.wait()
    if outcomes:
        print(f"Goal: SINR below {SINR_DB:g} dB in at most {OUTAGE:.0%} of each user's slots")
        print(f"{options.method}, {describe(outcomes)}")


if __name__ == "__main__":
    main()
