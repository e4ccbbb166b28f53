"""Messages to bytes and back. Nothing here touches a socket."""

import itertools
from typing import Any

import msgpack

from safebeam_protocol import fields as f
from safebeam_protocol import limits
from safebeam_protocol import messages as m
from safebeam_protocol.messages import Code, Message, ProtocolError

_REQUIRED = object()


class _Layout:
    """The map that stands for a named tuple. Absent fields, and nil ones, take their defaults."""

    def __init__(self, cls: Any, name: str, *fields: f.Field) -> None:
        self.cls, self.name = cls, name
        named = list(zip(cls._fields, fields, strict=True))
        self._packers = [(key, field.pack) for key, field in named]
        self._unpackers = [
            (key, field.unpack, cls._field_defaults.get(key, _REQUIRED)) for key, field in named
        ]

    def pack(self, values: Any, document: dict[str, Any]) -> dict[str, Any]:
        try:
            for (key, pack), value in zip(self._packers, values, strict=True):
                if value is not None:
                    document[key] = pack(value)
        except ProtocolError as error:
            raise ProtocolError(f"{key} {error}") from None
        except (TypeError, ValueError) as error:
            raise ProtocolError(f"{key} cannot be encoded: {error}") from None
        return document

    def unpack(self, document: Any) -> Any:
        if type(document) is not dict:
            raise ProtocolError("must be a map")
        values = []
        try:
            for key, unpack, default in self._unpackers:
                value = document.get(key)
                if value is not None:
                    values.append(unpack(value))
                elif default is not _REQUIRED:
                    values.append(default)
                else:
                    raise ProtocolError("is missing")
        except ProtocolError as error:
            raise ProtocolError(f"{key} {error}", error.code) from None
        return tuple.__new__(self.cls, values)


# Each line gives the types of a message's fields, in the order of its class.
# fmt: off
_CELL_SPEC = _Layout(m.CellSpec, "spec", *[f.REALS] * 4, f.COVARIANCE, f.REALS, f.NUMBER,
                     f.REALS, f.REALS)
_SPEC = f.Field(lambda spec: _CELL_SPEC.pack(spec, {}), _CELL_SPEC.unpack)
_LAYOUTS = [
    _Layout(m.Hello, "hello", f.NAME, _SPEC, f.NAME, f.NAME, f.SIZES, f.NAME, f.BOOLEAN, f.NAME,
            f.NUMBER, f.COUNT),
    _Layout(m.Welcome, "welcome", f.COUNT),
    _Layout(m.Csi, "csi", f.COUNT, f.CHANNEL, f.COUNTS, *[f.NUMBER] * 4, _SPEC),
    _Layout(m.Beamformers, "beamformers", f.COUNT, f.MATRIX, f.FLAGS, f.REALS, f.REALS, f.NAME,
            *[f.NUMBER] * 5),
    _Layout(m.OutageReport, "outage_report", f.COUNT, *[f.COUNTS] * 3),
    _Layout(m.Heartbeat, "heartbeat"),
    _Layout(m.Health, "health", f.BOOLEAN, f.COUNT, f.TALLY),
    _Layout(m.Goodbye, "goodbye"),
    _Layout(m.Error, "error", f.NAME, f.TEXT, f.COUNT, f.COUNT),
]
# fmt: on
_BY_CLASS = {layout.cls: layout for layout in _LAYOUTS}
_BY_NAME = {layout.name: layout for layout in _LAYOUTS}


def encode(message: Message, session: int = 0) -> bytes:
    """The frame for `message`. Raises `ProtocolError` if a field or the size does not fit."""
    layout = _BY_CLASS[type(message)]
    document = {"version": limits.VERSION, "type": layout.name, "session": session}
    try:
        frame: bytes = msgpack.Packer(buf_size=2048).pack(layout.pack(message, document))
    except OverflowError:
        raise ProtocolError("an integer does not fit in 64 bits") from None
    if len(frame) > limits.MAX_FRAME_BYTES:
        raise _too_long(frame)
    return frame


def decode(frame: bytes) -> Message:
    """The message in `frame`. Whatever the bytes, the only exception is `ProtocolError`."""
    return decode_with_session(frame)[1]


def decode_with_session(frame: bytes) -> tuple[int, Message]:
    document = _parse(frame)
    try:
        version, name = document.get("version"), document.get("type")
        session = document.get("session", 0)
        if type(version) is not int or type(name) is not str:
            raise ProtocolError("a message needs an integer version and a string type")
        if version != limits.VERSION:
            raise ProtocolError(
                f"version {version} is not supported; this side speaks version {limits.VERSION}",
                Code.VERSION,
            )
        if type(session) is not int or session < 0:
            raise ProtocolError("session must be an integer, zero or more")
        layout = _BY_NAME.get(name)
        if layout is None:
            raise ProtocolError(f"type {name[:40]!r} is unknown", Code.UNSUPPORTED)
        return session, layout.unpack(document)
    except ProtocolError as error:
        error.session = _readable(document, "session") or 0
        error.slot = _readable(document, "slot") if name == "csi" else None
        error.revision = _readable(document, "revision") if name == "hello" else None
        raise


def _parse(frame: bytes) -> dict[str, Any]:
    if len(frame) > limits.MAX_FRAME_BYTES:
        raise _too_long(frame)
    # Each container takes a byte at least, so those of a short frame need no counting.
    hook = _container_counter() if len(frame) > limits.MAX_CONTAINERS else None
    try:
        document = msgpack.unpackb(
            frame,
            use_list=False,
            max_array_len=limits.MAX_ITEMS,
            max_map_len=limits.MAX_ITEMS,
            list_hook=hook,
            object_hook=hook,
        )
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        cause = str(error) or type(error).__name__
        raise ProtocolError(f"the frame is not one msgpack value within limits: {cause}") from None
    if type(document) is not dict:
        raise ProtocolError("a message must be a msgpack map")
    return document


def _container_counter() -> Any:
    counter = itertools.count(1)

    def count(container: Any) -> Any:
        if next(counter) > limits.MAX_CONTAINERS:
            raise ValueError(f"more than {limits.MAX_CONTAINERS} arrays and maps")
        return container

    return count


def _readable(document: dict[str, Any], key: str) -> int | None:
    value = document.get(key)
    return value if type(value) is int and value >= 0 else None


def _too_long(frame: bytes) -> ProtocolError:
    return ProtocolError(
        f"the frame has {len(frame)} bytes; the limit is {limits.MAX_FRAME_BYTES}", Code.LIMIT
    )
