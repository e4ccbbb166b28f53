"""Many channels at once, each with the whole of the caps, on several threads."""

import os
from concurrent.futures import ThreadPoolExecutor

from safebeam.band import Band
from safebeam.design.antennas import for_all_antennas, live_antennas, on_antennas
from safebeam.design.solver import Solver
from safebeam.solution import Solution

# Channels in one piece of work. It is fixed so that results do not depend on the threads.
_CHAIN = 16  # of warm starts
_LANE_ENTRIES = 2**15  # of H, which is enough work to be worth a thread's while


def solve_all(solver: Solver, band: Band, threads: int | None) -> list[Solution]:
    if (live := live_antennas(band)) is not None:
        solutions = solve_all(solver, on_antennas(band, live), threads)
        return [for_all_antennas(solution, band, live) for solution in solutions]
    size = _CHAIN
    if solver.engine == "lanes":
        size = max(_LANE_ENTRIES // band.H[0].size // 8 * 8, 8) if len(band.H) else 8
    pieces = [
        band._replace(H=band.H[first : first + size], sinr=band.sinr[first : first + size])
        for first in range(0, len(band.H), size)
    ]
    if len(pieces) == 1:
        return solver.solve_each(band)
    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        return [solution for piece in pool.map(solver.solve_each, pieces) for solution in piece]
