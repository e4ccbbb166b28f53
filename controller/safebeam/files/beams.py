"""Writing solutions to NPZ or MAT."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safebeam.solution import Solution

FORMAT_VERSION = 1
GAP = "gap"  # the status of a slot that was skipped


def check_destination(path: Path) -> None:
    """Refuse a path that `write_beams` would, so that no solving is wasted."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: beams are written as .npz or .mat")
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise ValueError(f"{path}: this is not a file in a writable folder")


def write_beams(path: Path, solutions: Sequence[Solution | None], shape: tuple[int, ...]) -> None:
    """For channels of this `shape`, with NaN where there are no beams. None is a gap.

    The file appears whole or not at all.
    """
    *outer, num_users, num_antennas = shape
    W = np.full((len(solutions), num_antennas, num_users), np.nan, np.complex128)
    outage = np.full((len(solutions), num_users), np.nan)
    for slot, solution in enumerate(solutions):
        if solution is not None and solution.W is not None:
            W[slot], outage[slot] = solution.W, solution.outage
    arrays: dict[str, Any] = {"W": W, "outage": outage}
    for field, absent in (("power", np.nan), ("lower_bound", np.nan), ("safe", False)):
        arrays[field] = np.array([getattr(solution, field, absent) for solution in solutions])
    statuses = [GAP if solution is None else solution.status.value for solution in solutions]
    # Objects become a cell array of strings, where a character matrix would be padded.
    arrays["status"] = np.array(statuses, object if path.suffix.lower() == ".mat" else str)
    arrays = {name: array.reshape(*outer, *array.shape[1:]) for name, array in arrays.items()}
    arrays["format_version"] = FORMAT_VERSION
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
