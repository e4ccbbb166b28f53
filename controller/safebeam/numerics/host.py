"""The two settings of the whole process that safebeam borrows while one of its calls runs.

BLAS is held to one thread, since at these sizes more add only latency, and spin on the cores that
other cells need. A step also holds off the garbage collector. Calls may overlap on several threads:
the first takes a setting, and the last gives it back.
"""

import gc
import os
import threading
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module

from threadpoolctl import ThreadpoolController

Undo = list[Callable[[], object]]


class _Loan:
    def __init__(self, take: Callable[[], Undo]) -> None:
        self._take = take
        self._undo: Undo = []
        self._lock, self._borrowers = threading.Lock(), 0
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def __enter__(self) -> None:
        with self._lock:
            if not self._borrowers:
                self._undo = self._take()
            self._borrowers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._borrowers = max(self._borrowers - 1, 0)
            while self._undo and not self._borrowers:
                self._undo.pop()()

    def _reset(self) -> None:
        """A forked child has none of the threads that were inside a call."""
        self._lock, self._borrowers = threading.Lock(), 0
        while self._undo:
            self._undo.pop()()


@cache
def _blas_threads() -> list[tuple[Callable[[], int | None], Callable[[int], object]]]:
    """How to get and set each BLAS's threads.

    threadpoolctl gives OpenBLAS's limit to the first thread that sets it, and ignores all others.
    A loan may be taken and given back on any thread, and must not take that right from the host.
    """
    import_module("scipy.linalg")  # which has a BLAS of its own
    return [
        (each.get_num_threads, getattr(each, "_real_set_num_threads", each.set_num_threads))
        for each in ThreadpoolController().select(user_api="blas").lib_controllers
    ]


def _limit_blas() -> Undo:
    undo: Undo = []
    for get_threads, set_threads in _blas_threads():
        if (threads := get_threads() or 1) > 1:
            undo.append(partial(set_threads, threads))
            set_threads(1)
    return undo


def _pause_collector() -> Undo:
    undo: Undo = [gc.enable] if gc.isenabled() else []
    gc.disable()
    return undo


one_blas_thread = _Loan(_limit_blas)
no_collection = _Loan(_pause_collector)
