"""The channel array in a CSV file: index columns place its rows, and headings its columns."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np

from safebeam.files.cells import Row, number, split
from safebeam.files.columns import Columns, sort_out
from safebeam.files.names import Name
from safebeam.files.stored import Named, check_size, in_memory
from safebeam.files.text import read_text
from safebeam.numerics.arrays import Complexes, Indices, Reals

_ORDER = ("slots", "users", "antennas", "subbands")
_SHORTEST_PERIOD = 10  # of a slot counter; fewer slots out of order are just that

Places = dict[str, Indices]  # each row's, or each column's, along each axis


def in_csv(path: Path, skipped: Sequence[str], gaps: bool) -> Named:
    header, rows = split(read_text(path))
    columns = sort_out(header, rows, skipped, gaps)
    notes = list(columns.notes)
    across = _column_places(columns.headings, notes)
    down = _row_places(header or [], rows, columns, across, notes)
    numbered = across.pop("")
    if "antennas" not in (known := {*down, *across}) and "users" not in across:
        across["antennas"] = numbered
    elif "users" not in known and "antennas" in down:
        across["users"] = numbered
    elif not across and len(numbered) > 1:
        raise ValueError("with user and antenna columns, each row must hold one channel value")
    if both := down.keys() & across.keys():
        raise ValueError(f"both a column and the headings number the {both.pop()}")
    if unplaced := [axis for axis in ("users", "antennas") if axis not in {*down, *across}]:
        down[unplaced[0]] = _counted(down, len(rows))
    elif not down and len(rows) > 1:
        down["slots"] = np.arange(len(rows))
    array, axes = _arrange(columns.values, down, across, gaps)
    real = not (columns.paired or np.nan_to_num(array).imag.any())
    pairs = real and columns.values.shape[1] % 2 == 0 and list(across) == [axes[-1]]
    stored = in_memory(array.real if real else array)
    yield path.stem, stored._replace(maybe_parts=pairs, axes=axes, notes=tuple(notes))


def _column_places(headings: list[Name], notes: list[str]) -> Places:
    """The place along no named axis is under the empty name."""
    places: Places = {"": np.arange(len(headings))}
    kinds = [axis for axis, _ in headings[0].places]
    numbers = np.array([[place for _, place in name.places] for name in headings], float)
    varying = [j for j in range(len(kinds)) if np.ptp(numbers[:, j])]
    bare = [j for j in varying if not kinds[j]]
    twice = len({kinds[j] for j in varying}) < len(varying)
    if twice or (bare and (len(varying) > 1 or _is_grid(numbers[:, bare[0]]))):
        raise ValueError(
            f"headings such as {headings[-1].text!r} may number both users and antennas; "
            "say which is which, as in ue0_ant1"
        )
    for j in varying or [j for j, kind in enumerate(kinds) if kind == "users"][:1]:
        places[kinds[j]] = _ranks(numbers[:, j], f"the columns of {kinds[j] or 'antennas'}", notes)
    if list(places) == ["", "antennas"]:
        places[""] = places["antennas"]
    return places


def _is_grid(numbers: Reals) -> bool:
    """As 11, 12, 21, 22 are."""
    tens, units = (len(set(digits)) for digits in np.divmod(numbers, 10))
    full = len(set(numbers)) == len(numbers) == tens * units
    return bool(full and tens > 1 and 1 < units < 10 and numbers.max() < 100)


def _row_places(
    header: list[str], rows: list[Row], columns: Columns, across: Places, notes: list[str]
) -> Places:
    indices = dict(columns.indices)
    places: Places = {}
    times, unused = indices.pop("times", []), list(columns.words)
    for axis in ("users", "antennas", "subbands", "slots"):
        if axis in indices:
            by_order = any("rnti" in header[j].lower() for j in indices[axis])
            places[axis] = _positions(rows, indices[axis], axis, by_order, places, notes)
    named = {*places, *across}
    if times and "slots" not in places and _counted(places, len(rows)).any() == (len(rows) > 1):
        stamps = _positions(rows, times, "times", False, {}, notes)
        if not named & {"users"} and "antennas" not in places and 1 < len(rows) == stamps.max() + 1:
            raise ValueError(
                f"each row has its own {header[times[0]]}, so rows may be slots or users; rename "
                f"it slot, or give --skip-columns '{header[times[0]]}'"
            )
        places["slots"], times = stamps, []
    if "slots" in places and "users" not in named and "antennas" not in places and unused:
        labels = _in_order_met([row.cells[unused[0]].casefold() for row in rows])
        if labels.any() and not _counted(places | {"users": labels}, len(rows)).any():
            places["users"], unused = labels, unused[1:]
    for j in (*times, *unused):
        if j or j in times:  # a first column of words just names the rows
            notes.append(f"passed over column {j + 1}{f', {header[j]!r}' if header else ''}")
    return places


def _positions(
    rows: list[Row], columns: list[int], axis: str, by_order: bool, others: Places, notes: list[str]
) -> Indices:
    """Each row's rank among its labels: by value, or for words and several columns as they come."""
    for j in columns:
        if empty := next((row for row in rows if not row.cells[j]), None):
            raise ValueError(f"line {empty.line}, column {j + 1} is empty")
    labels = [tuple(row.cells[j].casefold() for j in columns) for row in rows]
    values = [number(label[0]) for label in labels]
    if by_order or len(columns) > 1 or None in values:
        return _in_order_met(labels)
    numbers = np.array(values, complex).real
    if axis == "times" and all(label[0].isdecimal() for label in labels):
        first = min(int(label[0]) for label in labels)  # nanoseconds since 1970 outrun a float
        numbers = np.array([int(label[0]) - first for label in labels], float)
    return _ranks(_unwrapped(numbers, others) if axis == "slots" else numbers, f"the {axis}", notes)


def _unwrapped(slots: Reals, others: Places) -> Reals:
    """A counter wraps if, for each user and antenna, it only ever moves a little way forwards."""
    period, counts = slots.max() + 1, slots.copy()
    series = _in_order_met(list(zip(*others.values(), strict=True)) or [0] * len(slots))
    for members in np.split(np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1]):
        steps = np.diff(slots[members])
        if period < _SHORTEST_PERIOD or ((steps < 0) & (steps % period > period / 4)).any():
            return slots
        if (steps < 0).any() and (steps > period / 4).any():
            return slots
        counts[members[1:]] += period * np.cumsum(steps < 0)
    return counts


def _ranks(numbers: Reals, what: str, notes: list[str]) -> Indices:
    _, firsts, ranks = np.unique(numbers, return_index=True, return_inverse=True)
    if (np.diff(firsts) < 0).any():
        notes.append(f"{what} were reordered by their numbers")
    return ranks


def _in_order_met(labels: Sequence[Hashable]) -> Indices:
    order = {label: rank for rank, label in enumerate(dict.fromkeys(labels))}
    return np.array([order[label] for label in labels])


def _counted(places: Places, count: int) -> Indices:
    """For each of `count` rows, how many before it have the same places."""
    seen: Counter[tuple[int, ...]] = Counter()
    counts = []
    for key in zip(*places.values(), strict=True) if places else [()] * count:
        counts.append(seen[key])
        seen[key] += 1
    return np.array(counts)


def _arrange(
    values: Complexes, down: Places, across: Places, gaps: bool
) -> tuple[Complexes, tuple[str, ...]]:
    for places, count, what in ((down, len(values), "row"), (across, values.shape[1], "column")):
        shape = [int(place.max()) + 1 for place in places.values()]
        repeats = int(np.count_nonzero(_counted(places, count)))
        if repeats or (math.prod(shape) > count and not (gaps and what == "row")):
            sizes = " × ".join(f"{size} {axis}" for size, axis in zip(shape, places, strict=True))
            remedy = "; --skip-gaps leaves incomplete slots out" * (what == "row" and not repeats)
            raise ValueError(
                f"{sizes} need one {what} each, but there are {count} {what}s, "
                f"of which {repeats} are repeats{remedy}"
            )
    everywhere = {axis: place[:, None] for axis, place in down.items()} | across
    axes = tuple(axis for axis in _ORDER if axis in everywhere)
    whole = tuple(int(everywhere[axis].max()) + 1 for axis in axes)
    check_size(whole)
    array = np.full(whole, np.nan, np.complex128)
    array[np.broadcast_arrays(values, *(everywhere[axis] for axis in axes))[1:]] = values
    return array, axes
