"""The numbers in a table's columns, whether a cell holds one or a list in brackets."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from safebeam.files.cells import Row, items, number
from safebeam.numerics.arrays import Complexes

_MISSING = ("", "na", "n/a", "#n/a", "null")


class Values(NamedTuple):
    array: Complexes  # (rows, values), with NaN in the gaps
    first_gap: str  # where that is in the file, if there is one


def in_cells(rows: list[Row], columns: list[int]) -> Values:
    return _numbers(rows, columns, [[row.cells[j] for j in columns] for row in rows])


def in_lists(rows: list[Row], column: int) -> Values:
    """A list that is cut short, or of another length than most, is a gap."""
    lists = [items(row.cells[column]) for row in rows]
    ((length, _),) = Counter(len(each) for each in lists if each).most_common(1)
    cells = [each if len(each) == length else [""] * length for each in lists]
    values = _numbers(rows, [column] * length, cells)
    for row, each in zip(rows, lists, strict=True):
        if len(each) != length:
            fault = f"line {row.line}, column {column + 1} is not a list of {length} numbers"
            return values._replace(first_gap=fault)
    return values


def _numbers(rows: list[Row], columns: list[int], cells: list[list[str]]) -> Values:
    array, first_gap = np.empty((len(rows), len(columns)), np.complex128), ""
    for i, row in enumerate(rows):
        for k, cell in enumerate(cells[i]):
            value = complex("nan") if cell.lower() in _MISSING else number(cell)
            if value is None or not (first_gap or np.isfinite(value)):
                fault = f"holds {cell!r:.40}, which is not a finite number" if cell else "is empty"
                first_gap = f"line {row.line}, column {columns[k] + 1} {fault}"
            if value is None:
                raise ValueError(first_gap)
            array[i, k] = value
    return Values(array, first_gap)
