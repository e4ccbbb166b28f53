"""Writing a log without waiting for the disk."""

import errno
import os
import platform
import threading
from collections import deque
from collections.abc import Mapping
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from safebeam.runlog.format import MAGIC, PREAMBLE, VERSION, encode

_FLUSH_S = 0.05
_MAX_BACKLOG_BYTES = 128 * 2**20
_PACKAGES = ("safebeam", "numpy", "scipy", "numba", "cvxpy", "clarabel")


class LogWriter:
    """A new log at `path`; `FileExistsError` if something is there already.

    `append` encodes in the caller's thread, and a background thread only writes bytes, so that it
    never holds the GIL for long. After a failure nothing more is written: a log has no holes.

    Args:
        source: What the records describe: ``"simulator"`` or ``"service"``.
        header: Further fields for the header, which also gets the time and package versions.
        waits: Whether `append` waits for a disk that has fallen behind, where no deadline runs.

    Attributes:
        size: Of the log in bytes, once all that is queued has been written.
    """

    def __init__(
        self, path: Path, source: str, header: Mapping[str, Any] | None = None, waits: bool = False
    ) -> None:
        self.path, self._waits = path, waits
        fields = {
            "source": source,
            "created": datetime.now().astimezone().isoformat(timespec="seconds"),
            "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
            **(header or {}),
        }
        self._backlog = deque([PREAMBLE.pack(MAGIC, VERSION) + encode("header", fields)])
        # Each count has one writing thread, so neither needs a lock.
        self.size, self._written_bytes = len(self._backlog[0]), 0
        self._failure: OSError | None = None
        self._closing = threading.Event()
        self._file = path.open("xb", buffering=0)
        try:
            self._write_backlog()  # so that a disk that takes nothing is known at once
        except OSError as error:
            self._file.close()
            path.unlink()
            raise OSError(error.errno, error.strerror, str(path)) from None
        self._thread = threading.Thread(target=self._write_until_closed, name="log", daemon=True)
        self._thread.start()

    def append(self, kind: str, fields: Mapping[str, Any]) -> None:
        """Queue a record. Raises `OSError` once the disk has filled, failed or fallen behind."""
        while self.size - self._written_bytes > _MAX_BACKLOG_BYTES and self._failure is None:
            if self._waits and self._thread.is_alive():
                self._thread.join(_FLUSH_S)
            else:
                self._fail(errno.ENOBUFS, "the disk cannot keep up")
        if self._failure is not None:
            raise self._failure.with_traceback(None)
        record = encode(kind, fields)
        self.size += len(record)
        self._backlog.append(record)

    def close(self) -> None:
        """Write what is queued. Raises `OSError` if any record was not written."""
        self._closing.set()
        self._thread.join()
        if self._failure is not None:
            raise self._failure

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write_until_closed(self) -> None:
        try:
            with self._file:
                while not self._closing.wait(_FLUSH_S):
                    self._write_backlog()
                self._write_backlog()
                os.fsync(self._file.fileno())
        except OSError as error:
            self._fail(error.errno, error.strerror)

    def _write_backlog(self) -> None:
        unwritten = memoryview(b"".join(self._backlog.popleft() for _ in range(len(self._backlog))))
        while unwritten:
            count = self._file.write(unwritten)
            self._written_bytes += count
            unwritten = unwritten[count:]

    def _fail(self, code: int | None, cause: str | None) -> None:
        self._failure = self._failure or OSError(
            code, f"{cause}; the log ends at its last whole record", str(self.path)
        )
