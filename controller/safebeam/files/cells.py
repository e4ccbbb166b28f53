"""From the text of a CSV file to a header and rows of cells, and from a cell to a number."""

import csv
import io
import re
from itertools import takewhile, zip_longest
from typing import NamedTuple

from safebeam.files.headings import series
from safebeam.files.names import axis_named, parse

_SPACED_SIGN = re.compile(r"\s*([+-])\s*")
_UNIT_FIRST = re.compile(r"([+-])j\*?(\d[\d.]*(?:e[+-]?\d+)?)$")
_BRACKETED_REAL = re.compile(
    r"\([^j+-]*\)$"
)  # an accountant's negative, or a programmer's positive
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A|#+$)")  # but not a spreadsheet's #DIV/0! or ####
_LOOKS_NUMERIC = re.compile(r"[(+-]*[.,]?\d[^\s_:/]*$")
# Quoted text, or else numbers in brackets that fill a cell. A line that is cut short ends them.
_QUOTED_OR_LIST = re.compile(
    r'"[^"]*"|(?<![^\s,;|])(\[ *[(+-]*\.?\d[-+\d \t.,;()eEij]*(?:](?![^\s,;|])|$))', re.M
)
# Without square brackets it takes four numbers, since three may be a date.
_LOOSE_LIST = re.compile(r"[({]?\s*(-?\d[-+\d.eE]*[,;\s]+){3,}-?\d[-+\d.eE]*\s*[)}]?")
_ENTRY = re.compile(r"[\[\s,;][(+-]*\.?\d")
_IMAGINARY = re.compile(r"(?<=[\d.])\s+([+-])\s*(?=[\d.]+(e[+-]?\d+)?[ij]\b)", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]


def number(cell: str) -> complex | None:
    """The value of a cell such as ``1.5``, ``1,5``, ``1 + 2i``, ``(1+2j)`` or ``1+j2``."""
    text = _SPACED_SIGN.sub(r"\1", cell).lower().replace(",", ".").replace("+-", "-")
    text = re.sub(r"\s*\*?(im|i|j)(?!nf)", "j", text)
    if text == "j" or _BRACKETED_REAL.match(text):
        return None
    try:
        return complex(_UNIT_FIRST.sub(r"\1\2j", text))
    except ValueError:
        return None


def items(cell: str) -> list[str]:
    """The entries of a cell such as ``[1 2]`` or ``[1, 2]``; none if its bracket is not closed."""
    if not cell or cell.startswith("[") != cell.endswith("]"):
        return []
    text = _IMAGINARY.sub(r"\1", cell[1:-1] if cell[0] in "[({" else cell).strip(",; \n")
    return [item.strip() for item in text.split(next((m for m in ";," if m in text), None))]


def is_list(cell: str) -> bool:
    """A mistyped list counts too, so that it is refused and not passed over as words."""
    return _is_bracketed(cell) or _LOOSE_LIST.fullmatch(cell) is not None


def _is_bracketed(cell: str) -> bool:
    return cell.startswith("[") and ":" not in cell and len(_ENTRY.findall(cell)) > 1


def split(text: str) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and the data. Titles, comments and empty rows and columns are dropped."""
    rows = _rows(text.replace("\N{MINUS SIGN}", "-").replace("\xa0", " ").rstrip("\x1a"))
    start = next((i for i, row in enumerate(rows) if _is_data(row)), None)
    if start is None:
        raise ValueError("the file holds no rows of numbers")
    data = [row for row in rows[start:] if not _COMMENT.match(row.cells[0])]
    titles = rows[:start]
    if _is_numbered_header(data):
        titles, data = data[:1], data[1:]
    columns = zip_longest(*(row.cells for row in data), fillvalue="")
    used = [j for j, column in enumerate(columns) if any(column)]
    _check_decimal_marks(data)
    used = sorted({*used, *_headed_alike(titles[-1].cells if titles else [], used)})

    def pick(row: Row) -> list[str]:
        return [row.cells[j] if j < len(row.cells) else "" for j in used]

    return _header([pick(row) for row in titles]), [Row(row.line, pick(row)) for row in data]


def _headed_alike(headings: list[str], used: list[int]) -> list[int]:
    """The columns that are numbered as those in use are. An empty one is a fault, not a margin."""
    keys = [series(heading) for heading in headings]
    in_use = {key for j, key in enumerate(keys) if key and j in used}
    return [j for j, key in enumerate(keys) if key in in_use]


def is_word(cell: str) -> bool:
    """Whether a cell is text, and not even a mistyped number."""
    return number(cell) is None and not _LOOKS_NUMERIC.match(cell) and not cell.startswith("#")


def _header(rows: list[list[str]]) -> list[str] | None:
    """The first full row, with later ones that add to its meaning. A comment must make sense."""

    def understood(cells: list[str]) -> bool:
        return all(
            axis_named(cell) or parse(cell).places or parse(cell).part for cell in cells if cell
        )

    full = [row for row in rows if row[-1] and all(row[row.count("") :])]
    full = [row for row in full if understood(row) or not _COMMENT.match(row[0])]
    levels = full[:1] + [row for row in full[1:] if understood(row[1:])]
    return [" ".join(cells).strip() for cells in zip(*levels, strict=True)] if levels else None


def _rows(text: str) -> list[Row]:
    text = _QUOTED_OR_LIST.sub(lambda match: f'"{match[1]}"' if match[1] else match[0], text)
    bare = re.sub(r'"\[[^]"]*]?"', "0", text).split("\n")
    lines = [line for line in bare if re.search(r"\d", line) and not _COMMENT.match(line)]
    sample = re.sub(r'"[^"]*"', "", lines[-1]).strip() if lines else ""
    delimiter = next((mark for mark in ";\t|," if mark in sample), None)
    if delimiter is None:
        text = re.sub(r" +([+-]) +", r"\1", text)
        text = re.sub(r"(?m)^ *([#%]?) *", r"\1", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter or " ", skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _is_data(row: Row) -> bool:
    """A mistyped number counts too, so that its row is refused and not skipped as a title."""
    numeric = (number(cell) is not None or _LOOKS_NUMERIC.match(cell) for cell in row.cells)
    return not _COMMENT.match(row.cells[0]) and (any(numeric) or any(map(_is_bracketed, row.cells)))


def _is_numbered_header(rows: list[Row]) -> bool:
    """Whether the first row is a data frame's: ``0,1,2``, after the names of any index."""
    if len(rows) < 2:
        return False
    cells, below = rows[0].cells, rows[1].cells
    named = len(list(takewhile(is_word, cells)))
    numbers = [cell for cell in cells[named:] if cell]
    if numbers not in ([str(first + j) for j in range(len(numbers))] for first in (0, 1)):
        return False
    if named:
        return bool(below[0]) and (
            not cells[0] or bool(axis_named(cells[0])) or not is_word(below[0])
        )
    return numbers[0] == "0" and len(numbers) > 2 and below[0] != str(len(numbers))


def _check_decimal_marks(rows: list[Row]) -> None:
    numbers = [(row.line, cell) for row in rows for cell in row.cells]
    marked = [
        next((pair for pair in numbers if mark in pair[1] and _LOOKS_NUMERIC.match(pair[1])), None)
        for mark in ".,"
    ]
    if marked[0] and marked[1]:
        found = (f"line {line} has {cell!r}" for line, cell in dict.fromkeys(filter(None, marked)))
        raise ValueError(
            f"{' and '.join(found)}; use one decimal mark, and no thousands separators"
        )
