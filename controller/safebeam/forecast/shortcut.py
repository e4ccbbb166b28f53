"""The forecast's own lower rung, for budgets in which following every user does not fit.

A stated Doppler shift bounds how far a slow channel moves, with no history and nothing to fit. That
costs some power, so it is used only where the bound is tight and the estimates are clean.
"""

from collections import deque
from statistics import median

import numpy as np

from safebeam.band import Band
from safebeam.forecast.ageing import Window
from safebeam.forecast.present import Statement
from safebeam.forecast.scatter import with_white
from safebeam.forecast.verdict import ageing_bound
from safebeam.numerics.arrays import Complexes

_SLOW, _QUICK = 0.35, 0.25  # shares of the budget that following users may take, and take again
_EVIDENCE = 5  # steps
_MOST_BACKOFF = 1.3
_MOST_NOISE = 0.012  # of a user's mean gain
_FLATTERY = 3.0  # times what noise adds to an uncorrelated channel's amplitude, as a back-off


class Haste:
    """Whether following users takes too much of the budget."""

    def __init__(self) -> None:
        self.hurried = False
        self._costs: deque[float] = deque(maxlen=_EVIDENCE)
        self._budgets: deque[float] = deque(maxlen=_EVIDENCE)

    def note(self, budget_s: float, cost_s: float | None) -> None:
        """`cost_s` is None for a step that took the shortcut."""
        self._budgets.append(budget_s)
        if cost_s is not None:
            self._costs.append(cost_s)
        if len(self._costs) == _EVIDENCE:
            share = _QUICK if self.hurried else _SLOW
            self.hurried = median(self._costs) > share * max(self._budgets)


def shortcut(H: Complexes, statement: Statement, window: Window, doppler_hz: float) -> Band | None:
    """The band, as if every estimate were the oldest; None if the bound is too loose."""
    blank, noise, n = statement.blank, statement.variances, H.shape[2]
    lead_ms = window.end_ms - min(window.csi_times_ms)
    change, backoff = ageing_bound(doppler_hz, lead_ms, min(blank.outage.tolist()), n)
    gains = np.add.reduce(np.vecdot(H, H).real) / (len(H) * n)
    if backoff > _MOST_BACKOFF or _MOST_NOISE * sum(gains.tolist()) < sum(noise.tolist()):
        return None
    flattered = 1 + 2 * _FLATTERY * noise / (gains + 1e-300)
    band = Band(H, blank.sinr * (backoff * flattered), *blank[2:])
    return with_white(band, change * gains + statement.raw_noise)
