"""The variables in MAT files up to v7. A field of a struct is named ``struct.field``."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from safebeam.files.stored import (
    MAX_LOADED_BYTES,
    NUMERIC,
    SPARSE,
    Named,
    Unreadable,
    in_memory,
    stacked,
)

_COMPRESSED = 15
_WORDY_CLASSES = ("string", "datetime", "duration", "calendarDuration", "categorical")


def in_mat(path: Path) -> Named:
    from scipy.io import loadmat

    if _inflated_size(path) > MAX_LOADED_BYTES:
        raise ValueError("the file is too large for this format; save it with -v7.3")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy gives every object one name, and warns of that
        variables = loadmat(path)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from _within(name, value)


def object_of(kind: str) -> Unreadable | None:
    """An object of this MATLAB class, unless it cannot hold a channel."""
    harmless = kind in (*_WORDY_CLASSES, "char", "logical", "function_handle")
    return None if harmless else Unreadable(f"an object of class {kind}", is_object=True)


def _within(name: str, value: Any) -> Named:
    from scipy.io import matlab
    from scipy.sparse import issparse

    found = None
    if issparse(value):
        found = SPARSE
    elif isinstance(value, matlab.MatlabOpaque):
        texts = [each.decode() if isinstance(each, bytes) else each for each in value.item(0)]
        *names, kind = (text for text in texts if isinstance(text, str))
        name, found = names[0] if name == "None" else name, object_of(kind)
    elif not isinstance(value, np.ndarray) or isinstance(value, matlab.MatlabFunction):
        return
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _within(
                f"{name}.{field}", value[field].item() if value.size == 1 else value[field]
            )
    elif value.dtype.kind == "O":
        yield from cell(value.shape, [dict(_within(name, part)) for part in value.ravel("F")])
    elif value.dtype.kind in NUMERIC and value.size:
        yield name, in_memory(value)
    if found is not None:
        yield name, found


def cell(shape: tuple[int, ...], parts: list[dict[str, Any]]) -> Named:
    """A cell array, from the variables that each of its parts holds."""
    for inner in dict.fromkeys(key for part in parts for key in part):
        if (whole := stacked(shape, [part.get(inner) for part in parts])) is not None:
            yield inner, whole


def _inflated_size(path: Path) -> int:
    """The bytes that a MAT file's variables take once decompressed, from their tags alone."""
    total = 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while len(head := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(head)
            end = file.tell() + size
            if kind == _COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            total += size
            file.seek(end)
    return total
