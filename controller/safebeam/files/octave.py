"""The variables in Octave's text format, which is what its `save` writes by default."""

import math
import re
from collections import deque
from pathlib import Path

import numpy as np

from safebeam.files.matlab import cell
from safebeam.files.stored import Named, Unreadable, check_size, in_memory
from safebeam.files.text import read_text

START = re.compile(r"^[#%] name: .*\n[#%] type: ", re.MULTILINE)

_KEYWORD = re.compile(r"[#%] ?([a-z]+): *(.*)")
_DENSE = re.compile(r"(global )?(float )?(complex )?(u?int\d+ )?(matrix|scalar)")
_WORDY = re.compile(r"string|bool|range|function|null")


def in_octave_text(path: Path) -> Named:
    lines = deque(read_text(path).split("\n"))
    while _to_next_name(lines):
        yield from _variable(lines, "")


def _to_next_name(lines: deque[str]) -> bool:
    while lines and not re.match(r"[#%] name: ", lines[0]):
        lines.popleft()
    return bool(lines)


def _keyword(lines: deque[str], key: str) -> str | None:
    """Take the next line, if it is ``# key: value``."""
    match = _KEYWORD.match(lines[0]) if lines else None
    if match is None or match[1] != key:
        return None
    lines.popleft()
    return match[2].strip()


def _variable(lines: deque[str], parent: str) -> Named:
    if not _to_next_name(lines):
        raise ValueError(f"the file ends inside {parent}")
    own, kind = _keyword(lines, "name") or "", _keyword(lines, "type") or ""
    name = parent if own == "<cell-element>" else f"{parent}.{own}".lstrip(".")
    by_columns = _keyword(lines, "ndims") is not None
    if by_columns:
        shape = tuple(map(int, lines.popleft().split()))
    else:
        shape = int(_keyword(lines, "rows") or 1), int(_keyword(lines, "columns") or 1)
    check_size(shape)
    if kind.endswith("cell"):
        yield from cell(shape, [dict(_variable(lines, name)) for _ in range(math.prod(shape))])
    elif kind.endswith("struct"):
        for _ in range(int(_keyword(lines, "length") or 0)):
            yield from _variable(lines, name)
    elif _DENSE.fullmatch(kind):
        if values := _numbers(lines, name, math.prod(shape), "complex" in kind):
            yield name, in_memory(np.reshape(values, shape, order="F" if by_columns else "C"))
    elif "string" in kind:
        _skip_strings(lines)
    elif not _WORDY.search(kind):
        yield name, Unreadable(f"a {kind}: save full(...) of it", is_object=kind == "class")


def _numbers(lines: deque[str], name: str, count: int, in_pairs: bool) -> list[complex | float]:
    words: list[str] = []
    while lines and not lines[0].startswith(("#", "%")):
        words += re.findall(r"[^\s(),]+", lines.popleft())
    if len(words) != count * (1 + in_pairs):
        raise ValueError(f"{name} should hold {count} values, but the file is damaged or cut short")
    values = [math.nan if word == "NA" else float(word) for word in words]
    return list(map(complex, values[::2], values[1::2]) if in_pairs else values)


def _skip_strings(lines: deque[str]) -> None:
    """By their lengths, since their own lines may look like anything."""
    for _ in range(int(_keyword(lines, "elements") or 0)):
        left = int(_keyword(lines, "length") or 0)
        while lines and left >= 0:
            left -= len(lines.popleft().encode()) + 1
