"""Either kind of log as named arrays, and those as CSV, NPZ or MAT.

Every array has a row for each slot or update. Per-user values have users last, after any subbands.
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
    shape, scenario, judged = run.served.shape, run.scenario, run.judged

    def spread(values: NDArray[Any]) -> NDArray[Any]:
        """What is a terminal's goes to each of its rows, and what is the band's to each subband."""
        values = values.repeat(scenario.users // values.shape[-1], axis=-1)
        return np.broadcast_to(values[:, None] if values.ndim < len(shape) else values, shape)

    arrays = {
        "slot": np.arange(run.slots),
        **_subbands(shape),
        "user": np.broadcast_to(np.arange(scenario.users), shape),
        "present": spread(run.present),
        "served": run.served,
        "sinr_db": run.sinr_db,
        "target_sinr_db": np.broadcast_to(run.target_sinr_db, shape),
        "in_outage": spread(judged.in_outage),
        "promised_sinr_db": run.promised_sinr_db,
        "predicted_outage": run.predicted_outage,
        "power": run.power,
        "due": run.due,
        "missed": run.missed,
        "rung": run.rung.astype(str),
        "latency_ms": run.latency_ms,
    } | {f"{stage}_ms": times for stage, times in run.stage_ms.items()}
    arrays |= {"reason": run.reason, "rate": spread(run.rate)}
    lost = spread(judged.broken)
    arrays["goodput"] = arrays["rate"] * ~lost if scenario.for_rate else spread(judged.goodput)
    if scenario.schedules:
        terminals = arrays["user"] // scenario.terminal_antennas
        arrays |= {"terminal": terminals, "mcs": spread(run.mcs), "lost": lost}
    if scenario.traffic.data_slots:
        arrays["has_data"] = spread(run.has_data)
    if scenario.first_counted:
        arrays["counted"] = run.counted
    if matrices and run.slots and scenario.log_matrices:
        blocks = list(run.channels())
        for name in ("H", "csi", "W", "sounded", "interference"):
            arrays[name] = np.concatenate([getattr(block, name) for block in blocks])
    return arrays


def _subbands(shape: tuple[int, ...]) -> Arrays:
    """Each entry's subband, if `shape` is that of a band's per-user values."""
    if len(shape) < 3:
        return {}
    return {"subband": np.broadcast_to(np.arange(shape[1])[:, None], shape)}


def _recording_arrays(log: Path, matrices: bool) -> Arrays:
    rows: dict[str, list[Any]] = {"slot": []}
    matrices &= recording.has_matrices(log)
    for entry, update, beams in recording.exchanges(log, matrices):
        each = beams.served.shape
        row = {
            "slot": update.slot,
            "cell": entry.cell,
            "time_ms": entry.time_ms,
            "user": np.broadcast_to(update.user_ids, each),
            "terminal": np.broadcast_to(update.terminal_ids, each),
            "present": np.ones(each, np.bool_),
            "served": beams.served,
            "promised_sinr_db": beams.sinr_db,
            "predicted_outage": beams.outage,
            "power": recording.total_power(beams),
            "rung": beams.rung,
        } | {f"{stage}_ms": getattr(beams, f"{stage}_ms") for stage in STAGES}
        row["reason"] = np.zeros(each, np.uint8) if beams.reason is None else beams.reason
        row["rate"] = np.broadcast_to(math.nan if beams.rate is None else beams.rate, each)
        row["mcs"] = np.broadcast_to(np.int8(-1) if beams.mcs is None else beams.mcs, each)
        if matrices:
            row |= {"csi": update.H, "sounded": update.sounded, "W": beams.W}
        for name, value in row.items():
            rows.setdefault(name, []).append(np.asarray(value))
    arrays = {name: _padded(values) for name, values in rows.items()}
    return arrays | _subbands(arrays.get("present", arrays["slot"]).shape)


def _padded(values: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """`values` in one array, with zeros where an update had fewer subbands, users or antennas."""
    if not values or values[0].ndim == 0:
        return np.array(values)
    axes = max(value.ndim for value in values)
    values = [value if value.ndim == axes else value[None] for value in values]
    shape = np.max([value.shape for value in values], axis=0)
    whole = np.zeros((len(values), *shape), values[0].dtype)
    for row, value in zip(whole, values, strict=True):
        row[tuple(map(slice, value.shape))] = value
    return whole


def _write_csv(file: BinaryIO, arrays: Arrays) -> None:
    """A row for each user who is present in each slot, and for each subband."""
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text)
    names = [name for name in arrays if name != "present"]
    writer.writerow(names)
    for slot, present in enumerate(arrays["present"]):
        columns = (np.broadcast_to(arrays[name][slot], present.shape)[present] for name in names)
        writer.writerows(zip(*(map(_cell, column.tolist()) for column in columns), strict=True))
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
