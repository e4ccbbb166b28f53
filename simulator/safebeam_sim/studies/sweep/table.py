"""A sweep as one tidy table: a row for each point and user."""

import csv
from pathlib import Path

from safebeam_sim.runs.shares import Share
from safebeam_sim.studies.sweep.grid import as_text
from safebeam_sim.studies.sweep.journal import Sweep

_COLUMNS = (
    "user",
    "outage_target",
    *(f"outage_{kind}{end}" for kind in ("promised", "delivered") for end in ("", "_low", "_high")),
    "served_slots",
    "present_slots",
    "served_fraction",
    "mean_power",
    "goodput",
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def write_table(sweep: Sweep, path: Path) -> None:
    settings = sweep.grid.settings()
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["point", *sweep.grid.axes, *_COLUMNS])
        for result in sweep.results:
            keys = [result.point, *map(_cell, settings[result.point].values())]
            for index, user in enumerate(result.users):
                served, present = user.promised.total, user.delivered.total
                outages = (*_with_interval(user.promised), *_with_interval(user.delivered))
                counts = (served, present, served / present if present else None)
                means = result.mean_power, user.goodput
                writer.writerow([*keys, index, user.outage_target, *outages, *counts, *means])


def _cell(value: object) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return "'" * risky + as_text(value)


def _with_interval(share: Share) -> tuple[float | None, ...]:
    return (share.value, *share.interval()) if share.total else (None, None, None)
