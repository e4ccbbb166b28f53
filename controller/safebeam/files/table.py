"""The channel array in a CSV file."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from safebeam.files.cells import Row, number, split
from safebeam.files.stored import Stored, in_memory
from safebeam.files.text import decode
from safebeam.numerics.arrays import Complexes, Indices

MAX_BYTES = 2**24

# Columns that say where a row belongs, in the order of the array's axes.
_INDEX_NAMES = {
    "slot": ("slot", "snapshot"),
    "user": ("user", "ue"),
    "antenna": ("antenna", "ant"),
    "subcarrier": ("subcarrier", "tone"),
}
_PART_NAMES = (("re", "real", "i"), ("im", "imag", "imaginary", "q"))


def in_csv(path: Path) -> Iterator[tuple[str, Stored]]:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"the file is too large for CSV (over {MAX_BYTES >> 20} MB); use NPY")
    # A legacy code page can only spoil a title: any number that it touches is refused.
    text = decode(path.read_bytes(), errors="replace")
    if "\0" in text:
        raise ValueError("the format is not NPY, NPZ, MAT, HDF5 or CSV")
    header, rows = split(text)
    names = header or [""] * len(rows[0].cells)
    words = [
        re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())
        for name in names
    ]
    indices = _index_columns(words)
    columns = [j for j in range(len(names)) if j not in indices.values()]
    if columns[:1] == [0] and _holds_labels(header, rows):
        columns = columns[1:]
    if not columns:
        raise ValueError("no column holds channel values")
    columns = _in_numbered_order(columns, words)
    values = np.array([[_value(row, j) for j in columns] for row in rows])
    parts = _join_parts(values, [names[j] for j in columns], [words[j] for j in columns])
    if parts is None:
        _refuse_counting(values)
    array = _arrange(values if parts is None else parts, rows, indices)
    maybe_parts = parts is None and not values.imag.any() and values.shape[1] % 2 == 0
    yield path.stem, in_memory(array)._replace(maybe_parts=maybe_parts)


def _index_columns(words: list[list[str]]) -> dict[str, int]:
    found = {}
    for axis, names in _INDEX_NAMES.items():
        for j, name in enumerate(words):
            bare = [word for word in name if word not in ("id", "index", "idx", "no", "number")]
            if len(bare) == 1 and bare[0].removesuffix("s") in names:
                found[axis] = j
    return found


def _holds_labels(header: list[str] | None, rows: list[Row]) -> bool:
    """Whether the first column names the rows: its heading is blank, or its cells are words."""
    if header is not None and not header[0]:
        return True
    firsts = [row.cells[0] for row in rows]
    return all(cell[:1].isalpha() and number(cell) is None for cell in firsts)


def _in_numbered_order(columns: list[int], words: list[list[str]]) -> list[int]:
    """If each heading holds one number, as in h1, h10, h2, the columns follow those numbers."""
    numbers = {j: [int(word) for word in words[j] if word.isdecimal()] for j in columns}
    numbered = all(len(found) == 1 for found in numbers.values())
    return sorted(columns, key=numbers.__getitem__) if numbered else columns


def _value(row: Row, column: int) -> complex:
    cell = row.cells[column]
    value = number(cell)
    if value is None or not np.isfinite(value):
        fault = f"holds {cell!r}, which is not a finite number" if cell else "is empty"
        raise ValueError(f"line {row.line}, column {column + 1} {fault}")
    return value


def _join_parts(values: Complexes, names: list[str], words: list[list[str]]) -> Complexes | None:
    """Complex values from columns headed as real and imaginary parts; None if none are."""
    real, imaginary = (
        [
            (tuple(w for w in name if w not in marks), j)
            for j, name in enumerate(words)
            if set(name) & set(marks)
        ]
        for marks in _PART_NAMES
    )
    if not real and not imaginary:
        return None
    partners = {key: [j for other, j in imaginary if other == key] for key, _ in real}
    pairs = [(j, partners[key].pop(0)) for key, j in real if partners[key]]
    if unpaired := sorted(set(range(len(names))) - {j for pair in pairs for j in pair}):
        raise ValueError(
            f"column {names[unpaired[0]]!r} is neither half of a real and imaginary pair, "
            f"nor one of {', '.join(_INDEX_NAMES)}"
        )
    if values.imag.any():
        raise ValueError("columns of real and imaginary parts hold complex numbers")
    joined: Complexes = values[:, pairs] @ np.array([1, 1j])
    return joined


def _refuse_counting(values: Complexes) -> None:
    """Among fractions, a first row or column of 0, 1, 2, ... is as likely a label as a channel."""
    if (values == values.real.round()).all():
        return
    for what, line in (("row", values[0]), ("column", values[:, 0])):
        if len(line) > 1 and line[0] in (0, 1) and (np.diff(line) == 1).all():
            raise ValueError(
                f"the first {what} counts upwards, so it may be labels and not a channel; remove "
                "it, or add a header that names each column, such as user,h0,h1"
            )


def _positions(rows: list[Row], column: int) -> Indices:
    """Each row's rank among the column's labels: by value, or for words by first appearance."""
    cells = [row.cells[column].casefold() for row in rows]
    if "" in cells:
        raise ValueError(f"line {rows[cells.index('')].line}, column {column + 1} is empty")
    values = [number(cell) for cell in cells]
    if None not in values:
        return np.unique(np.array(values, complex), return_inverse=True)[1]
    order = {cell: rank for rank, cell in enumerate(dict.fromkeys(cells))}
    return np.array([order[cell] for cell in cells])


def _arrange(values: Complexes, rows: list[Row], indices: dict[str, int]) -> Complexes:
    """Place each row by its index columns. Without one, rows are users and columns antennas."""
    places = {axis: _positions(rows, column) for axis, column in indices.items()}
    across = "user" if "antenna" in places else "antenna"
    if "user" not in places and "antenna" not in places:
        seen: Counter[tuple[int, ...]] = Counter()
        counts = []
        for i in range(len(rows)):
            key = tuple(place[i] for place in places.values())
            counts.append(seen[key])
            seen[key] += 1
        places["user"] = np.array(counts)
    if across in places and values.shape[1] > 1:
        raise ValueError("with user and antenna columns, each row must hold one channel value")
    shape = tuple(int(place.max()) + 1 for place in places.values())
    distinct = len(set(zip(*places.values(), strict=True)))
    if not np.prod(shape, dtype=float) == len(rows) == distinct:
        sizes = " × ".join(f"{size} {axis}s" for size, axis in zip(shape, places, strict=True))
        raise ValueError(
            f"{sizes} need one row each, but there are {len(rows)} rows, "
            f"of which {len(rows) - distinct} are repeats"
        )
    array = np.empty((*shape, values.shape[1]), np.complex128)
    array[tuple(places.values())] = values
    axes = list(places) if across in places else [*places, across]
    order = [axes.index(axis) for axis in _INDEX_NAMES if axis in axes]
    return array.reshape(array.shape[: len(axes)]).transpose(order)
