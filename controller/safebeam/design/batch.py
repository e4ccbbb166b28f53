"""Many channels at once, such as the subcarriers of one symbol."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from safebeam.design.solver import Solver
from safebeam.numerics.arrays import finite_complexes
from safebeam.problem import template
from safebeam.solution import Solution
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

    The very first call compiles one more kernel, in about ten seconds.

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

    chains = [channels[first : first + _CHAIN] for first in range(0, len(channels), _CHAIN)]
    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        solved = pool.map(partial(solver.solve_chain, blank), chains)
        return [solution for chain in solved for solution in chain]
