"""Progress of long work, on standard error: a bar in a terminal, and else a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

_LINE_S = 2.0


@contextmanager
def counting(what: str, total: int) -> Iterator[Callable[[], None]]:
    """Yields a function to call as each of `total` things is done."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

    console = Console(stderr=True)
    label, bar, *_ = Progress.get_default_columns()
    columns = SpinnerColumn(), label, bar, MofNCompleteColumn(), TimeElapsedColumn()
    done, next_s = 0, time.monotonic() + _LINE_S

    def advance() -> None:
        nonlocal done, next_s
        done += 1
        progress.update(task, completed=done)
        if not console.is_terminal and time.monotonic() > next_s:
            next_s = time.monotonic() + _LINE_S
            print(f"{what}: {done} of {total}", file=sys.stderr, flush=True)

    progress = Progress(*columns, console=console, transient=True)
    task = progress.add_task(what, total=total)
    with progress if console.is_terminal else nullcontext():
        yield advance
