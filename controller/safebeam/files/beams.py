"""Writing solutions to NPZ or MAT."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safebeam.solution import Solution

FORMAT_VERSION = 1


def check_destination(path: Path) -> None:
    """Refuse a path that `write_beams` would, so that no solving is wasted."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: beams are written as .npz or .mat")
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise ValueError(f"{path}: this is not a file in a writable folder")


def write_beams(
    path: Path, solutions: Sequence[Solution], num_users: int, num_antennas: int
) -> None:
    """One row per slot, with NaN where there are no beams. The file appears whole or not at all."""
    W = np.full((len(solutions), num_antennas, num_users), np.nan, np.complex128)
    outage = np.full((len(solutions), num_users), np.nan)
    for slot, solution in enumerate(solutions):
        if solution.W is not None:
            W[slot], outage[slot] = solution.W, solution.outage
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "W": W, "outage": outage}
    for field in ("power", "lower_bound", "safe"):
        arrays[field] = np.array([getattr(solution, field) for solution in solutions])
    arrays["status"] = np.array([solution.status.value for solution in solutions])
    partial = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix.lower()}")
    try:
        if partial.suffix == ".mat":
            from scipy.io import savemat

            savemat(partial, arrays, oned_as="column")
        else:
            np.savez(partial, **arrays)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
