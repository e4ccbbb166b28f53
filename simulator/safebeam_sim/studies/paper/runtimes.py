"""The paper's figure of run time against size, on both engines."""

import statistics
import time
from typing import NamedTuple

import safebeam as sb
from safebeam_sim.studies.paper.experiments import NOISE_POWER, WHITE, channel

SPEC = sb.Spec(sinr_db=7, outage=0.1, noise_power=NOISE_POWER, error=WHITE)
NUM_DRAWS = {"newton": 25, "conic": 3}

_METHODS = {
    "newton": ("sphere", "bernstein", "decomposition", "exact"),
    "conic": ("sphere", "bernstein", "decomposition", "socp"),
}


class Runtime(NamedTuple):
    method: str
    engine: str
    size: int  # antennas, and users
    median_ms: float


def cases(max_size: int) -> list[tuple[str, str, int]]:
    return [
        (method, engine, size)
        for size in (2, 3, 4, 6, 8)
        if size <= max_size
        for engine, methods in _METHODS.items()
        for method in methods
    ]


def measure(method: str, engine: str, size: int, seed: int) -> Runtime:
    """Time `solve` from a cold start, after one solve that pays for any compiling."""
    times_ms = []
    for draw in range(1 + NUM_DRAWS[engine]):
        H = channel(seed, draw, size, size)
        start = time.perf_counter()
        sb.solve(H, SPEC, method, engine)
        times_ms.append(1e3 * (time.perf_counter() - start))
    return Runtime(method, engine, size, statistics.median(times_ms[1:]))
