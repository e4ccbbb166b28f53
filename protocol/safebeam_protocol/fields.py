"""The types of field: how each becomes a msgpack value, and the checks on the way back."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safebeam_protocol import limits
from safebeam_protocol.messages import Code, Complexes, ProtocolError, Reals

_REAL, _COMPLEX, _FLAG = np.dtype("<f8"), np.dtype("<c16"), np.dtype("?")


class Field(NamedTuple):
    """Both functions raise a `ValueError` whose text reads on from the field's name."""

    pack: Callable[[Any], Any]
    unpack: Callable[[Any], Any]


def check_size(num_users: int, num_antennas: int) -> None:
    if not (
        0 < num_users <= limits.MAX_USERS
        and 0 < num_antennas <= limits.MAX_ANTENNAS
        and num_users * num_antennas <= limits.MAX_COEFFICIENTS
    ):
        raise ProtocolError(
            f"has {num_users} users and {num_antennas} antennas; the limits are "
            f"1 to {limits.MAX_USERS} users, 1 to {limits.MAX_ANTENNAS} antennas, "
            f"and {limits.MAX_COEFFICIENTS} for their product",
            Code.LIMIT,
        )


def _count(value: Any) -> int:
    if type(value) is not int or value < 0:
        raise ProtocolError("must be an integer, zero or more")
    return value


def _counts(value: Any) -> tuple[int, ...]:
    if type(value) is not tuple or not all(type(item) is int and item >= 0 for item in value):
        raise ProtocolError("must be an array of integers, zero or more")
    return value


def _number(value: Any) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if type(value) is int:
        return float(value)
    raise ProtocolError("must be a finite number")


def _boolean(value: Any) -> bool:
    if type(value) is not bool:
        raise ProtocolError("must be true or false")
    return value


def _name(value: Any) -> str:
    if type(value) is not str or not 0 < len(value) <= limits.MAX_NAME_CHARS:
        raise ProtocolError(f"must be a string of 1 to {limits.MAX_NAME_CHARS} characters")
    if not value.isprintable():
        raise ProtocolError("must hold printable characters only")
    return value


def _text(value: Any) -> str:
    if type(value) is not str or len(value) > limits.MAX_TEXT_CHARS:
        raise ProtocolError(f"must be a string of at most {limits.MAX_TEXT_CHARS} characters")
    return value


def _tally(value: Any) -> dict[str, int]:
    if type(value) is not dict:
        raise ProtocolError("must be a map")
    return {_name(key): _count(count) for key, count in value.items()}


def _sizes(value: Any) -> tuple[tuple[int, int], ...]:
    if type(value) is not tuple or not all(type(s) is tuple and len(s) == 2 for s in value):
        raise ProtocolError("must be an array of [users, antennas] pairs")
    if len(value) > limits.MAX_SIZES:
        raise ProtocolError(f"has more than {limits.MAX_SIZES} entries", Code.LIMIT)
    for size in value:
        check_size(*_counts(size))
    return value


def _reals(value: Any) -> Reals:
    if type(value) is not bytes or not value or len(value) % 8:
        raise ProtocolError("must be a bin of one or more 8-byte floats")
    if len(value) > 8 * limits.MAX_ANTENNAS:
        raise ProtocolError(f"has more than {limits.MAX_ANTENNAS} values", Code.LIMIT)
    return np.frombuffer(value, _REAL)


def _pack_reals(value: Any) -> bytes:
    array = np.asarray(value)
    if array.ndim > 1 or array.dtype.kind not in "fiu":
        raise ProtocolError("must be one real number or a list of them")
    return (array if array.dtype is _REAL else array.astype(_REAL)).tobytes()


def _flags(value: Any) -> Any:
    if type(value) is not bytes or value.strip(b"\0\1"):
        raise ProtocolError("must be a bin of bytes that are 0 or 1")
    return np.frombuffer(value, _FLAG)


def _pack_complexes(value: Any) -> tuple[Any, ...]:
    array = np.asarray(value, _COMPLEX)
    return (*array.shape, array.tobytes())


def _matrix(value: Any) -> Complexes:
    if type(value) is tuple and len(value) == 3:
        rows, columns, data = value
        if type(rows) is type(columns) is int and type(data) is bytes and rows > 0 < columns:
            if len(data) != 16 * rows * columns:
                raise ProtocolError(
                    f"has {len(data)} bytes, but shape ({rows}, {columns}) "
                    f"needs {16 * rows * columns}"
                )
            return np.ndarray((rows, columns), _COMPLEX, data)
    raise ProtocolError("must be a matrix, [rows, columns, bin], that is not empty")


def _channel(value: Any) -> Complexes:
    H = _matrix(value)
    check_size(value[0], value[1])
    return H


def _covariance(value: Any) -> Complexes:
    """One matrix, or a stack of them, whose bytes are those of one tall matrix."""
    stacked = type(value) is tuple and len(value) == 4
    if stacked:
        depth, rows, columns = _counts(value[:3])
        array = _matrix((depth * rows, columns, value[3])).reshape(depth, rows, columns)
    else:
        array = _matrix(value)
    if array.shape[-1] != array.shape[-2]:
        raise ProtocolError(f"must be square, not shape {array.shape}")
    check_size(len(array) if stacked else 1, array.shape[-1])
    return array


def _pack_counts(values: Any) -> list[int]:
    return list(map(operator.index, values))


COUNT = Field(operator.index, _count)
COUNTS = Field(_pack_counts, _counts)
NUMBER = Field(float, _number)
BOOLEAN = Field(bool, _boolean)
NAME = Field(str, _name)
TEXT = Field(lambda text: text[: limits.MAX_TEXT_CHARS], _text)
TALLY = Field(dict, _tally)
SIZES = Field(lambda sizes: list(map(_pack_counts, sizes)), _sizes)
REALS = Field(_pack_reals, _reals)
FLAGS = Field(lambda flags: np.asarray(flags, _FLAG).tobytes(), _flags)
MATRIX = Field(_pack_complexes, _matrix)
CHANNEL = Field(_pack_complexes, _channel)
COVARIANCE = Field(_pack_complexes, _covariance)
