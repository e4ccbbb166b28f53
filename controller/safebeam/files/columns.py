"""What each column of a table is: an index, a value of the channel, or one to refuse by name."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from safebeam.files import names
from safebeam.files.cells import Row, is_list, is_word, number
from safebeam.files.headings import of_values, series, stranger
from safebeam.files.names import Name
from safebeam.files.parts import join_parts
from safebeam.files.values import in_cells, in_lists
from safebeam.numerics.arrays import Complexes

_ROW_LABELS = ("", "index", "unnamed 0")  # what heads a data frame's own index


class Columns(NamedTuple):
    indices: dict[str, list[int]]  # by the axis that they place a row on
    words: list[int]  # those of text
    values: Complexes  # (rows, values)
    headings: list[Name]  # of those
    paired: bool  # whether they came as parts
    notes: list[str]
    first_gap: str


def sort_out(header: list[str] | None, rows: list[Row], skipped: Sequence[str]) -> Columns:
    headings = header or [""] * len(rows[0].cells)
    indices: dict[str, list[int]] = {}
    words, columns, lists = [], [], []
    for j in _not_skipped(headings, skipped):
        cells = [row.cells[j] for row in rows]
        if any(map(is_list, cells)) and all(map(is_word, cells)):
            lists.append(j)
        elif (axis := names.axis_named(headings[j])) not in ("", "parts"):
            indices.setdefault(axis, []).append(j)
        elif header and j == 0 and " ".join(names.words_of(headings[j])) in _ROW_LABELS:
            continue
        elif header and not headings[j]:
            raise ValueError(
                f"column {j + 1} has no heading; name each level of the index, as slot and user, "
                f"or give --skip-columns {j + 1}"
            )
        elif all(map(is_word, cells)) and not _is_valued(headings[j], headings):
            words.append(j)
        else:
            columns.append(j)
    if lists and not any(_holds_channel(headings[j], rows, j) for j in columns):
        return _of_lists(headings, rows, indices, words, columns, lists)
    if "antennas" not in indices and (ports := _ports(headings, rows, columns + words, columns)):
        indices["antennas"] = [j for j in ports if _varies(rows, j)] or ports
        columns = [j for j in columns if j not in ports]
        words = [j for j in sorted({*words, *ports}) if j not in indices["antennas"]]
    if not columns:
        raise ValueError("no column holds channel values")
    parsed = of_values([headings[j] for j in columns])
    values, first_gap = in_cells(rows, columns)
    if paired := any(name.part for name in parsed):
        values, parsed, notes = join_parts(values, parsed)
    else:
        notes = _check_real_columns(values, rows, columns, parsed)
    return Columns(indices, words + lists, values, parsed, paired, notes, first_gap)


def _holds_channel(heading: str, rows: list[Row], column: int) -> bool:
    name = names.parse(heading)
    return bool(name.part or name.stem == ("h",)) or _is_complex(rows, column)


def _of_lists(
    headings: list[str],
    rows: list[Row],
    indices: dict[str, list[int]],
    words: list[int],
    numbers: list[int],
    lists: list[int],
) -> Columns:
    """In a packet log each list runs over the antennas, and the `numbers` are metadata."""
    for j in indices.pop("antennas", []):
        if _varies(rows, j):
            raise ValueError(
                f"column {headings[j]!r} numbers antennas, and so would the lists; "
                f"give each number a row of its own, or give --skip-columns '{headings[j]}'"
            )
    if len(lists) > 1 and not all(headings):
        raise ValueError(
            f"columns {names.few([str(j + 1) for j in lists])} hold lists; head them, as real and "
            "imag, or pass over all but one with --skip-columns"
        )
    blocks = [in_lists(rows, j) for j in lists]
    parsed = [
        name._replace(places=(*name.places, ("antennas", k)))
        for name, block in zip(of_values([headings[j] for j in lists]), blocks, strict=True)
        for k in range(block.array.shape[1])
    ]
    values = np.hstack([block.array for block in blocks])
    notes: list[str] = []
    if paired := any(name.part for name in parsed):
        values, parsed, notes = join_parts(values, parsed)
    if numbers:
        passed = names.few([headings[j] or str(j + 1) for j in numbers])
        notes.append(f"read the lists, and passed over the columns {passed}")
    first_gap = next((block.first_gap for block in blocks if block.first_gap), "")
    return Columns(indices, words, values, parsed, paired, notes, first_gap)


def _ports(headings: list[str], rows: list[Row], free: list[int], columns: list[int]) -> list[int]:
    """The columns such as ``rx_port`` or ``ant_row``, if they number the base station's antennas.

    Which end of the link a port is at depends on the link's direction. It is the base station's
    if nothing else in the table could be.
    """
    words = {j: names.words_of(headings[j]) for j in free}
    panel = [j for j in free if names.is_panel(words[j])]
    ports = [j for j in free if names.is_port(words[j]) and not _is_complex(rows, j)]
    others = [headings[j] for j in columns if j not in panel + ports]
    if not (panel + ports and others and _is_one_value_per_user(of_values(others))):
        return []
    varying = [j for j in ports if _varies(rows, j)] + panel[:1]
    if len(varying) > 1:
        raise ValueError(
            f"{headings[varying[0]]!r} and {headings[varying[1]]!r} both number antennas; rename "
            "the base station's antenna, and the terminal's user"
        )
    return panel + ports


def _is_one_value_per_user(parsed: list[Name]) -> bool:
    by_antenna = any(axis in ("", "antennas") for name in parsed for axis, _ in name.places)
    distinct = len({name.text.lower() for name in parsed}) == len(parsed)
    marked = bool(parsed[0].part or parsed[0].places)
    return not by_antenna and distinct and (marked or len(parsed) == 1)


def _is_complex(rows: list[Row], column: int) -> bool:
    return any((number(row.cells[column]) or 0).imag for row in rows)


def _varies(rows: list[Row], column: int) -> bool:
    return len({row.cells[column] for row in rows}) > 1


def _not_skipped(headings: list[str], skipped: Sequence[str]) -> list[int]:
    kept = list(range(len(headings)))
    for pattern in (pattern.strip().lower() for pattern in skipped):
        hits = [j for j, text in enumerate(headings) if pattern == text.lower()]
        hits = hits or [j for j, text in enumerate(headings) if fnmatchcase(text.lower(), pattern)]
        if not (hits := hits or [j for j in range(len(headings)) if pattern == str(j + 1)]):
            raise ValueError(f"--skip-columns {pattern} matches no heading, and no column's number")
        kept = [j for j in kept if j not in hits]
    return kept


def _is_valued(heading: str, headings: list[str]) -> bool:
    """Whether it is headed as a value is, so that words in it are mistakes."""
    key = series(heading)
    return bool(names.parse(heading).part or (key and list(map(series, headings)).count(key) > 1))


def _check_real_columns(
    values: Complexes, rows: list[Row], columns: list[int], parsed: list[Name]
) -> list[str]:
    """Without numbered headings, counters and measures can only be told by their values."""
    known = np.nan_to_num(values)
    whole = known == known.real.round()
    if parsed[0].places:
        return []
    for what, line in (("row", known[0]), ("column", known[:, 0])):
        counts = len(line) > 1 and line[0] in (0, 1) and (np.diff(line) == 1).all()
        if counts and not whole.all():
            raise ValueError(
                f"the first {what} counts upwards, so it may be labels and not a channel; remove "
                "it, or add a header that names each column, such as user,h0,h1"
            )
    notes = []
    for place, j in enumerate(columns if known.imag.any() and len(rows) > 1 else ()):
        if any(mark in row.cells[j].lower() for row in rows for mark in "ij"):
            continue
        if parsed[place].text:
            raise stranger([parsed[place]])
        doubt = f"column {j + 1} is real beside complex ones; --skip-columns {j + 1} passes over it"
        others = np.abs(np.delete(known, place, axis=1)).max()
        if whole[:, place].all() and np.abs(known[:, place]).min() > 3 * others:
            raise ValueError(f"{doubt}, and a header such as h0,h1 keeps it")
        notes.append(doubt)
    return notes
