"""What `safebeam serve` adds to a step, how it shares cores, and how soon it is back."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import zmq

from benchmarks.service_common import DELAY, await_beams, channels, echo, exchange, hello, service
from benchmarks.tables import parser, row, table
from safebeam_protocol import Client, Csi, encode

_BLOCK = 100  # round trips of one kind in a row; the kinds take turns, to share any noise


def _echo_times(socket: zmq.Socket[bytes], payload: bytes, delay_s: float) -> Iterator[float]:
    frame = DELAY.pack(delay_s) + payload
    for _ in range(_BLOCK):
        began = time.perf_counter()
        socket.send(frame)
        socket.recv()
        yield time.perf_counter() - began - delay_s


def overhead(endpoint: str, blocks: int) -> None:
    H = channels(blocks * _BLOCK, 8, 8)
    added: list[float] = []
    steps: list[float] = []
    bare: list[float] = []
    delayed: list[float] = []
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
    with Client(endpoint, hello("loop", 8)) as client, echo() as mirror, socket:
        socket.connect(mirror)
        for first in range(0, len(H), _BLOCK):
            for slot in range(first, first + _BLOCK):
                csi = Csi(slot, H[slot])
                began = time.perf_counter()
                step_s = exchange(client, csi).elapsed_ms / 1e3
                added.append(time.perf_counter() - began - step_s)
                steps.append(step_s)
            bare += _echo_times(socket, encode(csi), 0.0)
            delayed += _echo_times(socket, encode(csi), min(median(steps[-_BLOCK:]), 0.005))
    for name, times in (
        ("8×8 step", steps),
        ("Added by the loop", added),
        ("Bare echo", bare),
        ("Added by an echo that computes for as long as the step", delayed),
    ):
        row(f"{name}, median", f"{1e6 * median(times):.0f} µs")
    row("Added by the loop / bare echo", f"{median(added) / median(bare):.2f}")
    row("Added by the loop / computing echo", f"{median(added) / median(delayed):.2f}")


def _cell_rate(endpoint: str, cells: int, slots: int) -> float:
    """Updates a second, in all, from `cells` cells in lockstep on the same channels."""
    H = channels(slots + 1, 8, 16)
    clients = [Client(endpoint, hello("rate", 16, 8)) for _ in range(cells)]
    for client in clients:
        exchange(client, Csi(0, H[0]))

    def drive(client: Client) -> None:
        with client:
            for slot in range(1, len(H)):
                exchange(client, Csi(slot, H[slot]))

    began = time.perf_counter()
    with ThreadPoolExecutor(cells) as pool:
        list(pool.map(drive, clients))
    return cells * slots / (time.perf_counter() - began)


def restarts(endpoint: str, count: int) -> None:
    """The controller at `endpoint` has just been killed."""
    H = channels(1, 8, 8)[0]
    starts, resumptions, returns = [], [], []
    with Client(endpoint, hello("steady", 8)) as client, ThreadPoolExecutor(1) as pool:
        for slot in range(count):
            client.send_csi(Csi(slot, H))
            answered = pool.submit(lambda: (await_beams(client), time.perf_counter())[1])
            began = time.perf_counter()
            with service(endpoint):
                ready = time.perf_counter()
                starts.append(answered.result() - began)
                resumptions.append(max(answered.result() - ready, 0.0))
                began = time.perf_counter()
                with Client(endpoint, hello("steady", 8)) as restarted:
                    exchange(restarted, Csi(0, H))
                    returns.append(time.perf_counter() - began)
    for name, times in (
        ("From starting the controller to beams", starts),
        ("From a restarted controller being ready to beams", resumptions),
        ("From a restarted base station connecting to beams", returns),
    ):
        row(f"{name}, worst of {count}", f"{max(times):.2f} s")


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    table("The service, in lockstep on loopback.", "Measure", "Measured")
    with service() as running:
        overhead(running.endpoint, 10 if quick else 100)
        one, two = (_cell_rate(running.endpoint, n, 200 if quick else 4000) for n in (1, 2))
        row("Updates a second, two cells / one, at 16×8", f"{two / one:.2f}")
        row("The controller's memory", f"{running.memory_mb:.0f} MB")
    restarts(running.endpoint, 2 if quick else 5)


if __name__ == "__main__":
    main()
