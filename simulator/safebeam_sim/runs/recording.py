"""The logs of ``safebeam serve --record``: each cell's messages, without the true channel."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags
from safebeam.runlog import read_header, read_records
from safebeam_protocol import Beamformers, Csi, Message, Request, Sounding, decode, pool

SOURCE = "service"


class Entry(NamedTuple):
    cell: str
    time_ms: float
    message: Message


class Asked(NamedTuple):
    """The users of an update or a request. A row without a terminal has -1."""

    slot: int
    user_ids: tuple[int, ...]
    terminal_ids: tuple[int, ...]
    H: Complexes | None = None  # with zeros where it was not `sounded`
    sounded: Flags | None = None


class _Users:
    """The terminal of each user in one cell, and if they are wanted, its newest rows."""

    def __init__(self, matrices: bool) -> None:
        self._matrices = matrices
        self._terminals: dict[int, int] = {}
        self._rows: dict[int, tuple[Complexes, Flags]] = {}

    def note(self, message: Csi | Sounding) -> None:
        ids = _ids(message)
        if isinstance(message, Sounding):
            for user_id in message.forget or ():
                self._rows.pop(user_id, None)
                self._terminals.pop(user_id, None)
            self._terminals.update(zip(ids, message.terminal_ids or (), strict=False))
        if self._matrices:
            each = (np.moveaxis(array, -2, 0) for array in _measured(message))
            for user_id, rows, mask in zip(ids, *each, strict=False):
                if rows.any():
                    self._rows[user_id] = rows.copy(), mask.copy()

    def asked(self, message: Csi | Request, layout: tuple[int, ...]) -> Asked:
        """For a channel with this `layout`: any subbands, then antennas."""
        ids = _ids(message)
        users = message.slot, ids, tuple(self._terminals.get(user_id, -1) for user_id in ids)
        if not self._matrices:
            return Asked(*users)
        if isinstance(message, Csi):
            return Asked(*users, *_measured(message))
        H = np.zeros((*layout[:-1], len(ids), layout[-1]), np.complex128)
        sounded = np.zeros(H.shape, np.bool_)
        for k, user_id in enumerate(ids):
            if (newest := self._rows.get(user_id)) and newest[0].shape == layout:
                H[..., k, :], sounded[..., k, :] = newest
        return Asked(*users, H, sounded)


def _ids(message: Csi | Sounding | Request) -> tuple[int, ...]:
    if isinstance(message, Request):
        return message.user_ids
    return message.user_ids or tuple(range(message.H.shape[-2]))


def _measured(message: Csi | Sounding) -> tuple[Complexes, Flags]:
    sounded = np.broadcast_to(True if message.sounded is None else message.sounded, message.H.shape)
    return np.where(sounded, message.H, 0), sounded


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


def exchanges(log: Path, matrices: bool = True) -> Iterator[tuple[Entry, Asked, Beamformers]]:
    """Each answered update or request: its entry, its users, and its reply for all of them.

    With `matrices`, the users have their estimates. A request's are the newest, or else zeros.
    """
    asked: dict[str, Entry] = {}
    users: defaultdict[str, _Users] = defaultdict(lambda: _Users(matrices))
    for entry in entries(log):
        message = entry.message
        if isinstance(message, Csi | Sounding):
            users[entry.cell].note(message)
        if isinstance(message, Csi | Request):
            asked[entry.cell] = entry
        elif isinstance(message, Beamformers) and entry.cell in asked:
            question = asked.pop(entry.cell)
            update = question.message
            if isinstance(update, Csi | Request) and update.slot == message.slot:
                layout = message.W.shape[:-1]
                yield question, users[entry.cell].asked(update, layout), pool.widened(message)


def total_power(beams: Beamformers) -> float:
    entries = beams.W.ravel("K")  # which copies no pool's beams
    return float(np.vdot(entries, entries).real)


def summarise(log: Path) -> dict[str, Any]:
    """What the controller decided, over all cells, in plain JSON values."""
    rungs: Counter[str] = Counter()
    cells, elapsed_ms = set(), []
    users = served = 0
    power = 0.0
    for entry, _, beams in exchanges(log, matrices=False):
        cells.add(entry.cell)
        rungs[beams.rung] += 1
        elapsed_ms.append(beams.elapsed_ms)
        users += beams.served.size
        served += int(beams.served.sum())
        power += total_power(beams)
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
