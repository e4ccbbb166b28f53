"""The logs of ``safebeam serve --record``: each cell's messages, without the true channel."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safebeam.runlog import read_header, read_records
from safebeam_protocol import Beamformers, Csi, Message, decode

SOURCE = "service"


class Entry(NamedTuple):
    cell: str
    time_ms: float
    message: Message


def is_recording(log: Path) -> bool:
    return read_header(log).get("source") == SOURCE


def has_matrices(log: Path) -> bool:
    return bool(read_header(log).get("matrices", True))


def entries(log: Path) -> Iterator[Entry]:
    for kind, fields in read_records(log):
        if kind == "message":
            try:
                yield Entry(fields["cell"], fields["time_ms"], decode(fields["frame"]))
            except (KeyError, TypeError) as error:
                raise ValueError(f"{log} has a malformed record ({error!r})") from error


def exchanges(log: Path) -> Iterator[tuple[Entry, Csi, Beamformers]]:
    """Each answered update: its entry, and the two messages."""
    asked: dict[str, Entry] = {}
    for entry in entries(log):
        if isinstance(entry.message, Csi):
            asked[entry.cell] = entry
        elif isinstance(entry.message, Beamformers) and entry.cell in asked:
            question = asked.pop(entry.cell)
            if isinstance(question.message, Csi) and question.message.slot == entry.message.slot:
                yield question, question.message, entry.message


def summarise(log: Path) -> dict[str, Any]:
    """What the controller decided, over all cells, in plain JSON values."""
    rungs: Counter[str] = Counter()
    cells, elapsed_ms = set(), []
    users = served = 0
    power = 0.0
    for entry, _, beams in exchanges(log):
        cells.add(entry.cell)
        rungs[beams.rung] += 1
        elapsed_ms.append(beams.elapsed_ms)
        users += beams.served.size
        served += int(beams.served.sum())
        power += float(np.vdot(beams.W, beams.W).real)
    if not elapsed_ms:
        raise ValueError(f"{log} holds no answered CSI update")
    return {
        "cells": sorted(cells),
        "updates": len(elapsed_ms),
        "served_fraction": served / users,
        "mean_power": power / len(elapsed_ms),
        "median_step_ms": float(np.median(elapsed_ms)),
        "rungs": dict(rungs.most_common()),
    }
