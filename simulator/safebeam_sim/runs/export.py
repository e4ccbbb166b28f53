"""Either kind of log as named arrays, and those as CSV, NPZ or MAT.

Every array has a row for each slot or update. A second axis is users; a third makes a matrix.
"""

import csv
import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
from numpy.typing import NDArray

from safebeam_sim.results import STAGES, read_run
from safebeam_sim.runs import recording

Arrays = dict[str, NDArray[Any]]


def export_log(log: Path, out: Path) -> None:
    """Write `log` to the new file `out`, in the format that its suffix names."""
    write = _WRITERS.get(out.suffix.lower())
    if write is None:
        raise ValueError(f"{out} must end in one of {', '.join(_WRITERS)}")
    if out.exists():
        raise ValueError(f"{out} exists; choose another name")
    read = _recording_arrays if recording.is_recording(log) else _run_arrays
    arrays = read(log, write is not _write_csv)
    if not len(arrays["slot"]):
        raise ValueError(f"{log} holds no slots")
    with out.open("xb") as file:
        try:
            write(file, arrays)
            file.flush()
        except BaseException:
            out.unlink()  # half a file would pass for a whole one
            raise


def _run_arrays(log: Path, matrices: bool) -> Arrays:
    run = read_run(log)
    shape = run.present.shape
    arrays = {
        "slot": np.arange(run.slots),
        "user": np.broadcast_to(np.arange(run.scenario.users), shape),
        "present": run.present,
        "served": run.served,
        "sinr_db": run.sinr_db,
        "target_sinr_db": np.broadcast_to(run.target_sinr_db, shape),
        "in_outage": run.in_outage,
        "promised_sinr_db": run.promised_sinr_db,
        "predicted_outage": run.predicted_outage,
        "power": run.power,
        "due": run.due,
        "missed": run.missed,
        "rung": run.rung.astype(str),
        "latency_ms": run.latency_ms,
    } | {f"{stage}_ms": times for stage, times in run.stage_ms.items()}
    if matrices and run.slots:
        blocks = list(run.channels())
        for name in ("H", "csi", "W"):
            arrays[name] = np.concatenate([getattr(block, name) for block in blocks])
    return arrays


def _recording_arrays(log: Path, matrices: bool) -> Arrays:
    rows: dict[str, list[Any]] = {"slot": []}
    for entry, update, beams in recording.exchanges(log):
        users = len(update.H)
        row = {
            "slot": update.slot,
            "cell": entry.cell,
            "time_ms": entry.time_ms,
            "user": update.user_ids or range(users),
            "present": [True] * users,
            "served": beams.served,
            "promised_sinr_db": beams.sinr_db,
            "predicted_outage": beams.outage,
            "power": np.vdot(beams.W, beams.W).real,
            "rung": beams.rung,
        } | {f"{stage}_ms": getattr(beams, f"{stage}_ms") for stage in STAGES}
        if matrices:
            row |= {"csi": update.H, "W": beams.W}
        for name, value in row.items():
            rows.setdefault(name, []).append(np.asarray(value))
    return {name: _padded(values) for name, values in rows.items()}


def _padded(values: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """`values` in one array, with zeros where an update had fewer users or antennas."""
    if not values or values[0].ndim == 0:
        return np.array(values)
    shape = np.max([value.shape for value in values], axis=0)
    whole = np.zeros((len(values), *shape), values[0].dtype)
    for row, value in zip(whole, values, strict=True):
        row[tuple(map(slice, value.shape))] = value
    return whole


def _write_csv(file: BinaryIO, arrays: Arrays) -> None:
    """A row for each user who is present in each slot."""
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text)
    names = [name for name in arrays if name != "present"]
    writer.writerow(names)
    for slot, user in np.argwhere(arrays["present"]):
        cells = (arrays[name][(slot, user)[: arrays[name].ndim]].item() for name in names)
        writer.writerow(map(_cell, cells))
    text.detach()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # Names come from the wire, and a spreadsheet would run these as formulas.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    if isinstance(value, bool):
        return int(value)
    return value if math.isfinite(value) else ""


def _write_npz(file: BinaryIO, arrays: dict[str, Any]) -> None:
    np.savez(file, **arrays)


def _write_mat(file: BinaryIO, arrays: Arrays) -> None:
    if max(array.nbytes for array in arrays.values()) >= 2**31:
        raise ValueError("an array is over the 2 GB that a MAT file holds; export to .npz")
    # Objects become a cell array of strings, where a character matrix would be padded.
    cells = {name: a.astype(object) for name, a in arrays.items() if a.dtype.kind == "U"}
    scipy.io.savemat(file, arrays | cells, oned_as="column")  # type: ignore[arg-type]


_WRITERS: dict[str, Callable[[BinaryIO, Arrays], None]] = {
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".mat": _write_mat,
}
