"""An array in a file, before it is read."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import NDArray

MAX_ENTRIES = 2**24

Index = tuple[int | slice, ...]


class Stored(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[Index], NDArray[Any]]
    sliceable: bool = False  # a part can be read without loading the rest
    maybe_parts: bool = False  # a table whose columns may be real and imaginary parts


def in_memory(array: NDArray[Any]) -> Stored:
    return Stored(array.shape, lambda index: array[index])


def check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"an array of shape {shape} is too large: the limit is {MAX_ENTRIES:,} entries"
        )
