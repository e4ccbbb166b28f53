"""Many channels at once, each with the whole of the caps, on several threads."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from safebeam.band import Band
from safebeam.design.solver import Solver
from safebeam.solution import Solution

# Channels in one piece of work. It is fixed so that results do not depend on the threads.
_CHAIN = 16  # of warm starts
_LANE_ENTRIES = 2**15  # of H, which is enough work to be worth a thread's while


def solve_all(solver: Solver, band: Band, threads: int | None) -> Iterator[Solution]:
    size = _CHAIN
    if solver.engine == "lanes":
        size = max(_LANE_ENTRIES // band.H[0].size // 8 * 8, 8) if len(band.H) else 8
    pieces = [
        band._replace(H=band.H[first : first + size], sinr=band.sinr[first : first + size])
        for first in range(0, len(band.H), size)
    ]
    if len(pieces) == 1:
        yield from solver.solve_each(band)
        return
    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        for piece in pool.map(solver.solve_each, pieces):
            yield from piece
