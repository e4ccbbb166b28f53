"""The arrays in JSON and JSON Lines. A member of an object is named ``object.member``."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safebeam.files.cells import Row, number
from safebeam.files.names import axis_named
from safebeam.files.stored import Named, Unreadable, in_memory
from safebeam.files.table import tabulated
from safebeam.files.text import read_text

# An object, nested lists, or a line that is one list of numbers. A table may start with [ too.
_START = re.compile(r"""(\{\s*["'}]|\[\s*[\[{]|\[([-+.eE\d\s]+,)+[-+.eE\d\s]+] *$)""", re.M)
_REMARK = re.compile(r"^[ \t]*(//|#|```).*", re.M)
_SPACE = re.compile(r"\s*")


def is_json(start: str) -> bool:
    """A table with settings in JSON above it is not."""
    if not _START.match(text := _REMARK.sub("", start).lstrip()):
        return False
    try:
        _, end = json.JSONDecoder().raw_decode(text)
    except json.JSONDecodeError:  # it goes on past `start`, or is damaged
        return True
    return text[end:].lstrip("\x1a \t\n")[:1] in "[{/"


def in_json(path: Path, skipped: Sequence[str]) -> Named:
    """Records, or columns, among which one such as ``user`` numbers the rest are a table."""
    found = documents(path)
    value = found[0] if len(found) == 1 else found
    if isinstance(value, dict) and {"columns", "data"} <= value.keys():  # a split data frame
        value = [dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"]]
    members = _members(value, "")
    if _is_table(members, deepest=2 if isinstance(value, list) else 1):
        cells = zip(*members.values(), strict=True)
        rows = [Row(j, [_cell(each) for each in row]) for j, row in enumerate(cells, 1)]
        yield path.stem, tabulated(list(members), rows, skipped)
        return
    for name, member in members.items():
        yield from _array(name or path.stem, np.array(member, object))


def documents(path: Path) -> list[Any]:
    text, found, end = _REMARK.sub("", read_text(path)).rstrip("\x1a \t\n"), [], 0
    decoder = json.JSONDecoder(object_pairs_hook=_object)
    try:
        while end < len(text):
            start = _SPACE.match(text, end)
            value, end = decoder.raw_decode(text, start.end() if start else end)
            found.append(value)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno} is not JSON ({error.msg}); correct it, "
            "or save the file again with a JSON library"
        ) from None
    return found


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any] | list[Any]:
    """One whose keys count from 0, as a data frame's do, is a list."""
    members: dict[str, Any] = {}
    for key, value in pairs:
        if members.setdefault(key, value) is not value and members[key] != value:
            raise ValueError(f"an object has two values for {key!r}; remove or rename one")
    counts = members and members.keys() == set(map(str, range(len(members))))
    return [members[str(j)] for j in range(len(members))] if counts else members


def _members(value: Any, name: str) -> dict[str, Any]:
    """Nested lists by name. A list of objects becomes a list for each of their members."""
    if isinstance(value, dict):
        inner = (_members(each, f"{name}.{key}".lstrip(".")) for key, each in value.items())
        return {key: each for members in inner for key, each in members.items()}
    if not isinstance(value, list) or not any(isinstance(each, list | dict) for each in value):
        return {name: value}
    items = [{} if each is None else _members(each, name) for each in value]
    keys = dict.fromkeys(key for item in items for key in item)
    return {key: [item.get(key) for item in items] for key in keys}


def _is_table(members: dict[str, Any], deepest: int) -> bool:
    shapes = {name: np.array(each, object).shape for name, each in members.items()}
    return (
        any(axis_named(name) in ("users", "antennas") and len(shapes[name]) == 1 for name in shapes)
        and len({shape[:1] for shape in shapes.values()}) == 1
        and max(map(len, shapes.values())) <= deepest
    )


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return f"[{'; '.join(_cell(each) or 'null' for each in value)}]"
    return "" if value is None else str(value).strip()


def _array(name: str, items: NDArray[Any]) -> Named:
    """Text and flags hold no channel. JSON has no complex numbers, so real ones may be parts."""
    values = [_number(item) for item in items.flat]
    if any(isinstance(item, list) for item in items.flat):
        yield name, Unreadable("lists of uneven length: fill them out with null")
    elif all(value is None or item is None for item, value in zip(items.flat, values, strict=True)):
        return
    elif None in values:
        stray = items.flat[values.index(None)]
        yield name, Unreadable(f"a list with {stray!r:.40} among its numbers")
    else:
        array = np.array(values).reshape(items.shape)
        real = not np.nan_to_num(array).imag.any()
        even = items.ndim > 1 and items.shape[-1] % 2 == 0
        yield name, in_memory(array.real if real else array)._replace(maybe_parts=real and even)


def _number(item: Any) -> complex | None:
    """A comma in a string could be a decimal mark, or lie between thousands or between parts."""
    if isinstance(item, str):
        return None if "," in item else number(item.strip())
    return math.nan if item is None else float(item) if type(item) in (int, float) else None
