"""What the benchmarks of `safebeam serve` share."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from safebeam_protocol import Beamformers, CellSpec, Client, Csi, Error, Hello
from safebeam_protocol.messages import Complexes

SPEC = CellSpec(sinr_db=7.0, outage=0.1, noise_power=0.1, error_variance=0.002)
_CORRELATION = 0.999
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


def hello(name: str, size: int, num_users: int | None = None) -> Hello:
    return Hello(name, SPEC, engine="newton", sizes=((num_users or size, size),))


def channels(slots: int, num_users: int, num_antennas: int, seed: int = 0) -> Complexes:
    """Gauss-Markov Rayleigh fading, (slots, users, antennas)."""
    shape = (slots, num_users, num_antennas, 2)
    H = np.random.default_rng(seed).normal(0, 0.5**0.5, shape).view(np.complex128)[..., 0]
    for slot in range(1, slots):
        H[slot] = _CORRELATION * H[slot - 1] + (1 - _CORRELATION**2) ** 0.5 * H[slot]
    return H


def exchange(client: Client, csi: Csi) -> Beamformers:
    client.send_csi(csi)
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
