"""The channel array in a CSV file: index columns place its rows, and headings its columns."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from safebeam.files.cells import Row, split
from safebeam.files.columns import Columns, sort_out
from safebeam.files.labels import Places, counted, in_order_met, positions, ranked
from safebeam.files.names import Name, is_port
from safebeam.files.stored import Named, Stored, check_size, in_memory
from safebeam.files.text import read_text
from safebeam.numerics.arrays import Complexes, Reals

_ORDER = ("slots", "users", "antennas", "subbands")


def in_csv(path: Path, skipped: Sequence[str]) -> Named:
    yield path.stem, tabulated(*split(read_text(path)), skipped)


def tabulated(header: list[str] | None, rows: list[Row], skipped: Sequence[str]) -> Stored:
    columns = sort_out(header, rows, skipped)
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
        down[unplaced[0]] = counted(down, len(rows))
    elif not down and len(rows) > 1:
        down["slots"] = np.arange(len(rows))
    array, axes, lacking = _arrange(columns.values, down, across)
    real = not (columns.paired or np.nan_to_num(array).imag.any())
    pairs = real and columns.values.shape[1] % 2 == 0 and list(across) == [axes[-1]]
    if unplaced == ["antennas"] and not any(map(str.isdigit, columns.headings[0].text)):
        # Users with names stay in the file's order, which is the one that --axes describes.
        array = array.swapaxes(axes.index("users"), axes.index("antennas"))
        axes = tuple({"users": "antennas", "antennas": "users"}.get(each, each) for each in axes)
    return in_memory(array.real if real else array)._replace(
        maybe_parts=pairs, axes=axes, notes=tuple(notes), first_gap=columns.first_gap or lacking
    )


def _column_places(headings: list[Name], notes: list[str]) -> Places:
    """The place along no named axis is under the empty name."""
    places: Places = {"": np.arange(len(headings))}
    kinds = [axis for axis, _ in headings[0].places]
    numbers = np.array([[place for _, place in name.places] for name in headings], float)
    varying = [j for j in range(len(kinds)) if np.ptp(numbers[:, j])]
    if kinds.count("") == 1 and "users" in kinds and is_port(headings[0].stem):
        kinds[kinds.index("")] = "antennas"
    bare = [j for j in varying if not kinds[j]]
    twice = len({kinds[j] for j in varying}) < len(varying)
    if twice or (bare and (len(varying) > 1 or _is_grid(numbers[:, bare[0]]))):
        raise ValueError(
            f"headings such as {headings[-1].text!r} may number both users and antennas; "
            "say which is which, as in ue0_ant1"
        )
    for j in varying or [j for j, kind in enumerate(kinds) if kind == "users"][:1]:
        places[kinds[j]] = ranked(numbers[:, j], f"the columns of {kinds[j] or 'antennas'}", notes)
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
            places[axis] = positions(rows, indices[axis], axis, by_order, places, notes)
    named = {*places, *across}
    if times and "slots" not in places and counted(places, len(rows)).any() == (len(rows) > 1):
        stamps = positions(rows, times, "times", False, {}, notes)
        if not named & {"users"} and "antennas" not in places and 1 < len(rows) == stamps.max() + 1:
            raise ValueError(
                f"each row has its own {header[times[0]]}, so rows may be slots or users; rename "
                f"it slot, or give --skip-columns '{header[times[0]]}'"
            )
        places["slots"], times = stamps, []
    if "slots" in places and "users" not in named and "antennas" not in places and unused:
        labels = in_order_met([row.cells[unused[0]].casefold() for row in rows])
        if labels.any() and not counted(places | {"users": labels}, len(rows)).any():
            places["users"], unused = labels, unused[1:]
    for j in (*times, *unused):
        if j or j in times:  # a first column of words just names the rows
            notes.append(f"passed over column {j + 1}{f', {header[j]!r}' if header else ''}")
    return places


def _arrange(
    values: Complexes, down: Places, across: Places
) -> tuple[Complexes, tuple[str, ...], str]:
    """The array, its axes, and what to say if rows are lacking, whose places then hold NaN."""
    lacking = ""
    for places, count, what in ((down, len(values), "row"), (across, values.shape[1], "column")):
        shape = [int(place.max()) + 1 for place in places.values()]
        repeats = int(np.count_nonzero(counted(places, count)))
        if repeats or math.prod(shape) > count:
            sizes = " × ".join(f"{size} {axis}" for size, axis in zip(shape, places, strict=True))
            lacking = f"{sizes} need one {what} each, but there are {count} {what}s"
            if repeats or what == "column":
                raise ValueError(f"{lacking}, of which {repeats} are repeats")
    everywhere = {axis: place[:, None] for axis, place in down.items()} | across
    axes = tuple(axis for axis in _ORDER if axis in everywhere)
    whole = tuple(int(everywhere[axis].max()) + 1 for axis in axes)
    check_size(whole)
    array = np.full(whole, np.nan, np.complex128)
    array[np.broadcast_arrays(values, *(everywhere[axis] for axis in axes))[1:]] = values
    return array, axes, lacking
