"""What each column of a table is: an index, a value of the channel, or one to refuse by name."""

from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from safebeam.files import names
from safebeam.files.cells import Row, is_word, number
from safebeam.files.names import Name
from safebeam.numerics.arrays import Complexes

_ROW_LABELS = ("", "index", "unnamed 0")  # what heads a data frame's own index
_MEASURES = {"rssi", "rsrp", "snr", "sinr", "cqi", "mcs", "noise", "agc", "power", "seq", "count"}


class Columns(NamedTuple):
    indices: dict[str, list[int]]  # by the axis that they place a row on
    words: list[int]  # those of text
    values: Complexes  # (rows, values)
    headings: list[Name]  # of those
    paired: bool  # whether they came as parts
    notes: list[str]


def sort_out(
    header: list[str] | None, rows: list[Row], skipped: Sequence[str], gaps: bool
) -> Columns:
    headings = header or [""] * len(rows[0].cells)
    indices: dict[str, list[int]] = {}
    words, columns = [], []
    for j in _not_skipped(headings, skipped):
        cells = [row.cells[j] for row in rows]
        if (axis := names.axis_named(headings[j])) not in ("", "parts"):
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
    if not columns:
        raise ValueError("no column holds channel values")
    parsed = [names.parse(headings[j]) for j in columns]
    _refuse_strangers(parsed)
    values = np.array([[_value(row, j, gaps) for j in columns] for row in rows])
    if not any(name.part for name in parsed):
        notes = _check_real_columns(values, rows, columns, parsed)
        return Columns(indices, words, values, parsed, False, notes)
    return Columns(indices, words, *_join_parts(values, parsed))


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
    name = names.parse(heading)
    siblings = sum(names.parse(other).family == name.family for other in headings)
    return bool(name.part or (name.places and siblings > 1))


def _stranger(name: Name) -> ValueError:
    return ValueError(
        f"column {name.text!r} is headed unlike the channel's, and is none of slot, subcarrier, "
        f"user or antenna; rename it, or give --skip-columns '{name.text}'"
    )


def _refuse_strangers(parsed: list[Name]) -> None:
    """Numbered or paired headings must all be of one family. Plain words may be antennas' names."""
    marked = [name for name in parsed if name.places or name.part]
    usual = Counter(name.family for name in marked).most_common(1)
    for name in parsed:
        if (usual and name.family != usual[0][0]) or _MEASURES & set(name.stem):
            raise _stranger(name)


def _value(row: Row, column: int, gaps: bool) -> complex:
    cell = row.cells[column]
    value = complex("nan") if cell.lower() in ("", "na", "n/a", "#n/a", "null") else number(cell)
    if value is None or not (gaps or np.isfinite(value)):
        fault = f"holds {cell!r}, which is not a finite number" if cell else "is empty"
        remedy = "" if value is None else "; --skip-gaps leaves such slots out"
        raise ValueError(f"line {row.line}, column {column + 1} {fault}{remedy}")
    return value


def _join_parts(
    values: Complexes, parsed: list[Name]
) -> tuple[Complexes, list[Name], bool, list[str]]:
    """Each first part takes the next second part that is headed alike."""
    free, pairs = list(range(len(parsed))), []
    for j, name in enumerate(parsed):
        wanted = names.PARTNERS.get(name.part), name.places
        if match := [k for k in free if (parsed[k].part, parsed[k].places) == wanted]:
            pairs.append((j, match[0]))
            free = [k for k in free if k not in pairs[-1]]
    if free:
        text = parsed[free[0]].text
        raise ValueError(
            f"column {text!r} is not half of a pair of real and imaginary parts, or of magnitude "
            f"and phase; --skip-columns '{text}' passes over it"
        )
    joined = [names.joined(parsed[j], values[:, j], parsed[k], values[:, k]) for j, k in pairs]
    assumed = any(name.part == "phase" and not name.unit for name in parsed)
    notes = ["took the phases to be in radians"] * assumed
    return np.array(joined).T, [parsed[j] for j, _ in pairs], True, notes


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
            raise _stranger(parsed[place])
        doubt = f"column {j + 1} is real beside complex ones; --skip-columns {j + 1} passes over it"
        others = np.abs(np.delete(known, place, axis=1)).max()
        if whole[:, place].all() and np.abs(known[:, place]).min() > 3 * others:
            raise ValueError(f"{doubt}, and a header such as h0,h1 keeps it")
        notes.append(doubt)
    return notes
