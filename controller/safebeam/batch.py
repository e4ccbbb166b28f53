"""Many channels at once, such as the subcarriers of one symbol."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from safebeam.arrays import Complexes, finite_complexes
from safebeam.problem import Problem, template
from safebeam.solution import Solution
from safebeam.solver import Solver, Start
from safebeam.spec import Spec

# Channels in a chain of warm starts. It is fixed so that results do not depend on the threads.
_CHAIN = 16


def solve_batch(
    H: ArrayLike,
    spec: Spec,
    method: str = "bernstein",
    engine: str = "auto",
    threads: int | None = None,
) -> list[Solution]:
    """`solve` for each channel in `H`, warm-started from its neighbour, on several threads.

    Args:
        H: (channels, users, antennas). Each channel has the whole of `spec`'s power limits.
        threads: By default one for each core. The results do not depend on it.
    """
    channels = finite_complexes("H", H)
    if channels.ndim != 3 or 0 in channels.shape[1:]:
        raise ValueError(f"H must have shape (channels, users, antennas), not {channels.shape}")
    if threads is not None and not (isinstance(threads, int | np.integer) and threads >= 1):
        raise ValueError(f"threads must be a positive integer, not {threads!r}")
    blank = template(spec, *channels.shape[1:])
    solver = Solver(method, engine, blank.bounded)

    def follow(chain: Complexes) -> list[Solution]:
        solutions, start = [], None
        for channel in chain:
            solution = solver.solve(Problem(channel, *blank[1:]), start=start)
            start = None if solution.iterate is None else Start(channel, solution.iterate)
            solutions.append(solution)
        return solutions

    chains = [channels[first : first + _CHAIN] for first in range(0, len(channels), _CHAIN)]
    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        return [solution for chain in pool.map(follow, chains) for solution in chain]
