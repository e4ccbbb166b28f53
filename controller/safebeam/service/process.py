"""What `safebeam serve` asks of the operating system."""

import ctypes
import os
import re
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_ARENA_MAX = -8  # glibc's M_ARENA_MAX


def share_one_heap() -> None:
    """Else glibc gives each thread a heap, and each keeps the most that its thread ever held."""
    with suppress(AttributeError, OSError, TypeError):  # it is another C library
        ctypes.CDLL(None).mallopt(_ARENA_MAX, 1)


def pin(cpus: str) -> None:
    """Confine every thread, present and future, to a list of CPUs such as ``0,2-3``."""
    if not hasattr(os, "sched_setaffinity"):
        raise ValueError("--cpus is supported on Linux only")
    if not re.fullmatch(r"\d{1,4}(-\d{1,4})?(,\d{1,4}(-\d{1,4})?)*", cpus):
        raise ValueError(f"--cpus must be a list such as 0,2-3, not {cpus!r}")
    spans = [[int(end) for end in span.split("-")] for span in cpus.split(",")]
    chosen = {cpu for span in spans for cpu in range(min(span), max(span) + 1)}
    with suppress(OSError):
        os.sched_setaffinity(0, chosen)
    if os.sched_getaffinity(0) != chosen:
        raise ValueError(f"--cpus {cpus} names a CPU that this process may not use")
    for thread in Path("/proc/self/task").iterdir():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread.name), chosen)


def stop_on_signals(stop: Callable[[], None]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop())


def stop_with_stdin(stop: Callable[[], None]) -> None:
    """Call `stop` when standard input ends, as a pipe does however its other end dies."""

    def watch() -> None:
        with suppress(OSError):
            while os.read(0, 4096):
                pass
        stop()

    threading.Thread(target=watch, name="stdin", daemon=True).start()
