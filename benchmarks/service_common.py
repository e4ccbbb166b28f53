"""What the benchmarks of `safebeam serve` share."""

import multiprocessing
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import psutil
import zmq

from benchmarks.problems import track
from safebeam_protocol import Beamformers, CellSpec, Client, Csi, Error, Hello, Request
from safebeam_protocol.messages import Complexes

SPEC = CellSpec(sinr_db=7.0, outage=0.1, noise_power=0.1, error_variance=0.002)
DELAY = struct.Struct("d")
_PATIENCE_S = 300


class Service(NamedTuple):
    endpoint: str
    process: psutil.Process

    @property
    def memory_mb(self) -> float:
        return float(self.process.memory_info().rss) / 2**20


@contextmanager
def service(bind: str = "tcp://127.0.0.1:*") -> Iterator[Service]:
    """`safebeam serve` once it is ready. It ends by kill -9."""
    command = [str(Path(sys.executable).with_name("safebeam")), "serve", "--bind", bind]
    command += ["--exit-with-stdin", "--log-level", "warning"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
        try:
            assert process.stdout is not None
            yield Service(process.stdout.readline().strip(), psutil.Process(process.pid))
        finally:
            process.kill()


def _echo(report_to: Connection) -> None:
    """Returns each frame, after computing for the seconds that it starts with."""
    socket: zmq.Socket[bytes] = zmq.Context().socket(zmq.ROUTER)
    socket.bind("tcp://127.0.0.1:*")
    report_to.send(socket.last_endpoint)
    while True:
        route, frame = socket.recv(), socket.recv()
        until = time.perf_counter() + DELAY.unpack_from(frame)[0]
        while time.perf_counter() < until:
            pass
        socket.send(route, zmq.SNDMORE)
        socket.send(frame)


@contextmanager
def echo() -> Iterator[str]:
    """The endpoint of a bare ZeroMQ echo in another process. Frames begin with a `DELAY`."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_echo, args=(theirs,))
    process.start()
    try:
        yield ours.recv().decode()
    finally:
        process.kill()


def hello(name: str, size: int, num_users: int | None = None) -> Hello:
    return Hello(name, SPEC, engine="newton", sizes=((num_users or size, size),))


def channels(slots: int, num_users: int, num_antennas: int, seed: int = 0) -> Complexes:
    return track(seed, slots, num_users, num_antennas, correlation=0.999)


def exchange(client: Client, asked: Csi | Request) -> Beamformers:
    if isinstance(asked, Csi):
        client.send_csi(asked)
    else:
        client.send_request(asked)
    return await_beams(client)


def await_beams(client: Client) -> Beamformers:
    deadline = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline:
        for reply in client.wait(1.0):
            if isinstance(reply, Beamformers):
                return reply
            if isinstance(reply, Error):
                raise RuntimeError(reply.message)
    raise TimeoutError("the controller did not answer")
