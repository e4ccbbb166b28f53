"""A variable in a file, before it is read."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safebeam.files.names import few

MAX_ENTRIES = 2**24
MAX_LOADED_BYTES = 16 * MAX_ENTRIES + 2**20  # of a file that can only be loaded whole
NUMERIC = "iufc"

Index = tuple[int | slice, ...]

_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


class Stored(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[Index], NDArray[Any]]
    is_complex: bool
    sliceable: bool = False  # a part can be read without loading the rest
    maybe_parts: bool = False  # a table whose columns may be real and imaginary parts
    nested: bool = False  # it was put together from a cell array
    axes: tuple[str, ...] = ()  # the file's own names for them
    notes: tuple[str, ...] = ()  # what was assumed or changed in reading it
    first_gap: str = ""  # where the file first lacks a value, in the format's own terms


class Unreadable(NamedTuple):
    """Something that could hold a channel, in a form that is not read."""

    what: str
    is_object: bool = False


SPARSE = Unreadable("a sparse matrix: save full(...) of it")

Named = Iterator[tuple[str, Stored | Unreadable]]


def in_memory(array: NDArray[Any]) -> Stored:
    return Stored(array.shape, lambda index: array[index], array.dtype.kind == "c")


def check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"an array of shape {shape} is too large: the limit is {MAX_ENTRIES:,} entries"
        )


def part_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The real and the imaginary field, if `dtype` is a complex number stored as a pair."""
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in _PART_NAMES:
        if fields.keys() == {real, imaginary} and all(
            dtype[n].kind in "iuf" for n in fields.values()
        ):
            return fields[real], fields[imaginary]
    return None


def lazily(
    shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[Index], NDArray[Any]]
) -> Stored | Unreadable | None:
    """An array of any `dtype`. None if it holds text or flags, and so no channel."""
    if dtype.kind in NUMERIC:
        return Stored(shape, read, dtype.kind == "c")
    if parts := part_fields(dtype):

        def joined(index: Index) -> NDArray[Any]:
            values = read(index)
            return np.asarray(values[parts[0]] + 1j * values[parts[1]])

        return Stored(shape, joined, True)
    if dtype.names:
        return Unreadable(f"records with the fields {few(dtype.names)}")
    return Unreadable("pickled objects", True) if dtype.kind == "O" else None


def stacked(
    shape: Sequence[int], parts: Sequence[Stored | Unreadable | None]
) -> Stored | Unreadable | None:
    """A cell array of this `shape`, whose `parts` are in MATLAB's order, the first axis fastest.

    Its own axes come first. Axes of length 1 are dropped from it, and from parts that are vectors.
    """
    if all(part is None for part in parts):
        return None
    arrays = [part for part in parts if isinstance(part, Stored)]
    if len(arrays) < len(parts) or len({part.shape for part in arrays}) > 1:
        return Unreadable("a cell array whose parts differ in size or kind")
    if len(arrays) == 1:
        return arrays[0]._replace(nested=True)
    outer, inner = [size for size in shape if size > 1], arrays[0].shape
    if sum(size > 1 for size in inner) < 2:
        inner = tuple(size for size in inner if size > 1)

    def read(index: Index) -> NDArray[Any]:
        values = np.array([part.read(()).reshape(inner) for part in arrays])
        backwards = values.reshape(*outer[::-1], *inner)
        own = range(len(outer))
        return np.moveaxis(backwards, own, own[::-1])[index]

    # One vector for each user is the only form whose axes go without saying.
    plain = len(outer) == len(inner) == 1
    axes = () if plain else ("cell",) * len(outer) + ("within",) * len(inner)
    is_complex = any(part.is_complex for part in arrays)
    return Stored((*outer, *inner), read, is_complex, nested=True, axes=axes)
