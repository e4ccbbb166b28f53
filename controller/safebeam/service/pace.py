"""When a cell's next update is expected, so that other work can end before it comes."""

import math
from collections import deque

_GAPS = 7  # of which the median is the period, since a stall makes one long and the next few short


class Pace:
    """
    Attributes:
        hurried: Whether the last update had a budget.
    """

    def __init__(self) -> None:
        self.hurried = False
        self._arrival_s = math.nan
        self._gaps_s: deque[float] = deque(maxlen=_GAPS)

    def note(self, arrival_s: float, budget_ms: float | None) -> None:
        self.hurried = budget_ms is not None and budget_ms < math.inf
        if budget_ms is not None:
            gap_s = arrival_s - self._arrival_s
            self._gaps_s.append(gap_s if gap_s >= 0 else budget_ms / 1e3)
        self._arrival_s = arrival_s

    def spare_s(self, now_s: float) -> float:
        """Once an update is a whole period late, they seem to have stopped."""
        period_s = sorted(self._gaps_s)[len(self._gaps_s) // 2]
        left_s = self._arrival_s + period_s - now_s
        return max(left_s, 0.0) if left_s > -period_s else -left_s
