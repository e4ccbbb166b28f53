"""Garbage collection at moments of our own choosing."""

import gc

_YOUNG_OBJECTS = 5_000  # new containers that make a collection worth its pause
_OVERDUE_OBJECTS = 500_000
_FULL_EVERY = 20


class Collector:
    """Turns automatic collection off, and exempts the objects that exist so far from any."""

    def __init__(self) -> None:
        gc.disable()
        gc.freeze()
        self._collections = 0
        self._closed_cells = 0

    def tend(self, stepping: bool, closed_cells: int) -> None:
        """Collect if that is due. While a step runs, only the threat to memory makes it due."""
        fresh = gc.get_count()[0]
        abandoned = closed_cells > self._closed_cells
        if fresh > _OVERDUE_OBJECTS or (not stepping and (abandoned or fresh > _YOUNG_OBJECTS)):
            self._collections += 1
            self._closed_cells = closed_cells
            gc.collect(2 if abandoned or self._collections % _FULL_EVERY == 0 else 1)

    def close(self) -> None:
        gc.enable()
