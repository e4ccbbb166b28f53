"""Scoring a block of slots on the true channel, and recording it."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam_sim.radio import Block
from safebeam_sim.radio.sinr import below, sinr_db
from safebeam_sim.scenario import Scenario

Sink = Callable[[str, Mapping[str, Any]], None]  # takes a log record's kind and fields


class Grant(NamedTuple):
    """One reply's beams and promises, with an entry for every user, in the update or not."""

    usable_from: int
    promised_until: int
    W: Complexes
    served: Flags
    outage: Reals
    sinr_db: Reals


def silence(num_users: int, num_antennas: int) -> Grant:
    """No beams and no promises, in new arrays."""
    W = np.zeros((num_antennas, num_users), np.complex128)
    unknown = np.full(num_users, np.nan)
    return Grant(0, -1, W, np.zeros(num_users, np.bool_), unknown, unknown.copy())


@dataclass
class Sheet:
    """What the base station did in the slots of one block, filled in as they pass."""

    first: int
    block: Block
    grants: list[Grant] = field(default_factory=list)
    due: list[bool] = field(default_factory=list)
    # Rows of (slot, late, rung, latency_ms, *stage_ms), for replies that arrived in these slots.
    replies: list[tuple[Any, ...]] = field(default_factory=list)


@dataclass
class Tally:
    """Running counts for a live view; user-slots where they concern users."""

    slots: int = 0
    present: int = 0
    served: int = 0
    in_outage: int = 0
    due: int = 0
    on_time: int = 0
    rung: str = ""


class Scorer:
    def __init__(self, scenario: Scenario, sink: Sink) -> None:
        self.tally = Tally()
        self._sink = sink
        self._target_db = np.array(scenario.spec.sinr_db)
        self._noise_power = np.array(scenario.spec.noise_power)

    def score(self, sheet: Sheet) -> Generator[None, None, tuple[Indices, Indices]]:
        """Record `sheet`, and return each user's count of promised slots and of broken ones.

        It pauses between steps, each of which is short enough to hide in one round trip.
        """
        count = len(sheet.grants)
        block = Block._make(array[:count] for array in sheet.block)
        _, until, W, served, outage, promised_db = map(np.array, zip(*sheet.grants, strict=True))
        # A user who has left is sent nothing, which can only help the others.
        W *= block.present[:, None, :]
        served &= block.present & (sheet.first + np.arange(count) <= until)[:, None]
        yield
        achieved_db = sinr_db(block.H, W, self._noise_power)
        power = np.sum(np.abs(W) ** 2, axis=(1, 2))
        yield
        self._sink("channels", {"first": sheet.first, **block._asdict(), "W": W})
        yield
        self._sink(
            "slots",
            {
                "first": sheet.first,
                "present": block.present,
                "served": served,
                "sinr_db": achieved_db,
                "promised_sinr_db": promised_db,
                "predicted_outage": outage,
                "power": power,
                "due": np.array(sheet.due[:count]),
                "replies": [row for row in sheet.replies if row[0] < sheet.first + count],
            },
        )
        yield
        self._count(sheet, block.present, served, below(achieved_db, self._target_db))
        return served.sum(axis=0), (served & below(achieved_db, promised_db)).sum(axis=0)

    def _count(self, sheet: Sheet, present: Flags, served: Flags, short: Flags) -> None:
        tally = self.tally
        tally.slots += len(present)
        tally.present += int(np.count_nonzero(present))
        tally.served += int(np.count_nonzero(served))
        tally.in_outage += int(np.count_nonzero(present & short))
        tally.due += sum(sheet.due)
        tally.on_time += sum(not late for _, late, *_ in sheet.replies)
        tally.rung = sheet.replies[-1][2] if sheet.replies else "no reply"
