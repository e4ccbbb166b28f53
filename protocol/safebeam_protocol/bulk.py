"""Taking a large `H` or `W` past msgpack, which copies a bin once to read it and twice to write.

msgpack is given a stand-in for the bin. That is random, so that no peer's frame can hold it.
"""

import re
import secrets
from collections.abc import Callable
from typing import Any

import msgpack

LARGE = 2**16  # bytes, from which msgpack gives a bin a header of five

_STAND_IN = secrets.token_bytes(16)
_PACKED_STAND_IN: bytes = msgpack.packb(_STAND_IN)
# The key, an array of 3 to 5 items, its sizes, and the header of a large bin.
_START = re.compile(rb"\xa1([HW])[\x93-\x95](?:[\0-\x7f]|\xcc.|\xcd..){2,3}\xc6(....)", re.DOTALL)
_SEARCHED = 1024  # bytes, at the start of a frame


def packed(document: dict[str, Any]) -> bytes:
    """The same bytes as `msgpack.packb` gives."""
    key = "H" if "H" in document else "W"
    parts = document.get(key, ())
    at = _place(parts)
    if not parts or len(data := parts[at]) < LARGE:
        return bytes(msgpack.packb(document))
    rest = msgpack.packb(document | {key: (*parts[:at], _STAND_IN, *parts[at + 1 :])})
    head, _, tail = rest.partition(_PACKED_STAND_IN)
    return b"".join((head, b"\xc6", len(data).to_bytes(4, "big"), data, tail))


def unpacked(frame: bytes | memoryview, unpack: Callable[[Any], Any]) -> Any:
    """What `unpack` gives, but with a read-only view of `frame` for a large `H` or `W`."""
    if len(frame) > LARGE and (found := _START.search(frame, 0, _SEARCHED)):
        view, key, start = memoryview(frame).toreadonly(), found[1].decode(), found.end()
        end = start + int.from_bytes(found[2], "big")
        try:
            document = unpack(b"".join((view[: start - 5], _PACKED_STAND_IN, view[end:])))
            at = _place(parts := document[key])
            if parts[at] == _STAND_IN and end <= len(frame):
                return document | {key: (*parts[:at], view[start:end], *parts[at + 1 :])}
        except (ValueError, TypeError, LookupError):
            pass  # the match was inside another value, or the frame is to be refused anyway
    return unpack(frame)


def _place(parts: tuple[Any, ...]) -> int:
    """That of a matrix's bin, which the mark of single precision may follow."""
    return len(parts) - 1 - (len(parts) > 0 and type(parts[-1]) is str)
