"""The logs of ``safebeam serve --record``: each cell's messages, without the true channel."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes
from safebeam.runlog import read_header, read_records
from safebeam_protocol import Beamformers, Csi, Message, Request, Sounding, decode

SOURCE = "service"


class Entry(NamedTuple):
    cell: str
    time_ms: float
    message: Message


class _Estimates:
    """The newest rows of each user in one cell."""

    def __init__(self) -> None:
        self._rows: dict[int, Complexes] = {}

    def note(self, message: Csi | Sounding) -> None:
        if isinstance(message, Sounding):
            for user_id in message.forget or ():
                self._rows.pop(user_id, None)
        each = np.moveaxis(message.H, -2, 0)
        for user_id, rows in zip(message.user_ids or range(len(each)), each, strict=False):
            if rows.any():
                self._rows[user_id] = rows.copy()

    def of(self, user_ids: tuple[int, ...], layout: tuple[int, ...]) -> Complexes:
        """A channel with this `layout`: any subbands, then antennas."""
        H = np.zeros((*layout[:-1], len(user_ids), layout[-1]), np.complex128)
        for k, user_id in enumerate(user_ids):
            if (rows := self._rows.get(user_id)) is not None and rows.shape == layout:
                H[..., k, :] = rows
        return H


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
    """Each answered update or request: its entry, the estimates behind it, and its reply.

    For a request, those are its users' newest, with zeros for a user that has none.
    """
    asked: dict[str, Entry] = {}
    newest: defaultdict[str, _Estimates] = defaultdict(_Estimates)
    for entry in entries(log):
        message = entry.message
        if isinstance(message, Csi | Sounding):
            newest[entry.cell].note(message)
        if isinstance(message, Csi | Request):
            asked[entry.cell] = entry
        elif isinstance(message, Beamformers) and entry.cell in asked:
            question = asked.pop(entry.cell)
            update = question.message
            if isinstance(update, Request):
                H = newest[entry.cell].of(update.user_ids, message.W.shape[:-1])
                update = Csi(update.slot, H, update.user_ids)
            if isinstance(update, Csi) and update.slot == message.slot:
                yield question, update, message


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
        raise ValueError(f"{log} holds no answered CSI update or request")
    return {
        "cells": sorted(cells),
        "updates": len(elapsed_ms),
        "served_fraction": served / users,
        "mean_power": power / len(elapsed_ms),
        "median_step_ms": float(np.median(elapsed_ms)),
        "rungs": dict(rungs.most_common()),
    }
