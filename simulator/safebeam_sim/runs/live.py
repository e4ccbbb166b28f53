"""A run's live view, which costs the slot loop microseconds."""

import queue
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from safebeam_sim.station.scoring import Tally

_TERMINAL_S, _PIPE_S = 0.2, 5.0  # between redraws
_BAR = 10


def status(label: str, tally: Tally, slots: int) -> str:
    filled = _BAR * tally.slots // slots
    present, due = max(tally.present, 1), max(tally.due, 1)
    return (
        f"{label} [{'#' * filled:.<{_BAR}}] {tally.slots}/{slots}"
        f"  outage {tally.in_outage / present:.1%}  served {tally.served / present:.0%}"
        f"  late {(tally.due - tally.on_time) / due:.1%}  {tally.rung}"
    )


@contextmanager
def live_view(describe: Callable[[], str]) -> Iterator[Callable[[], None]]:
    """Yields a function to call often, which now and then shows `describe()` on standard error.

    The line is plain text, since laying out a rich table holds the GIL for milliseconds, and a
    thread writes it, since a terminal can block.
    """
    terminal = sys.stderr.isatty()
    interval_s = _TERMINAL_S if terminal else _PIPE_S
    width = shutil.get_terminal_size().columns - 1
    lines: queue.Queue[str | None] = queue.Queue(maxsize=2)
    next_s = time.monotonic() + interval_s

    def refresh() -> None:
        nonlocal next_s
        if (now := time.monotonic()) >= next_s:
            next_s = now + interval_s
            with suppress(queue.Full):
                # The cursor goes back, so that a warning replaces the line and does not trail it.
                lines.put_nowait(f"{describe()[:width]}\x1b[K\r" if terminal else f"{describe()}\n")

    def write() -> None:
        for line in iter(lines.get, None):
            with suppress(OSError):  # a closed terminal must not stop the run
                print(line, end="", file=sys.stderr, flush=True)

    writer = threading.Thread(target=write, name="live view", daemon=True)
    writer.start()
    try:
        yield refresh
    finally:
        if terminal:
            lines.put("\x1b[K")
        lines.put(None)
        writer.join()
