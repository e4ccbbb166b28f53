"""Shares of slots, with confidence intervals that allow for outages coming in bursts."""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Flags
from safebeam_sim.report.page import Marked, percent
from safebeam_sim.results import Run

_NUM_BATCHES = 20
_MISS = 0.05  # the chance that any of a set of intervals misses


class Share(NamedTuple):
    """`hits` out of `total` slots, which tell as much as `effective` independent ones would."""

    hits: int
    total: int
    effective: float

    @property
    def value(self) -> float:
        return self.hits / self.total if self.total else math.nan

    def interval(self, num_intervals: int = 1) -> tuple[float, float]:
        """Wilson's interval, wide enough for `num_intervals` of them to hold together at 95%."""
        if not self.total:
            return 0.0, 1.0
        share = self.value
        weight = NormalDist().inv_cdf(_MISS / 2 / num_intervals) ** 2 / self.effective
        centre = (share + weight / 2) / (1 + weight)
        half = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
        return min(share, max(0.0, centre - half)), max(share, min(1.0, centre + half))

    def exceeds(self, target: float, num_intervals: int = 1) -> bool:
        """Whether the share is above `target` by more than sampling error."""
        return self.interval(num_intervals)[0] > target

    def against(self, target: float, num_intervals: int = 1) -> str | Marked:
        """The share and its interval as a table's cell, marked if it exceeds `target`."""
        if not self.total:
            return "–"
        low, high = self.interval(num_intervals)
        places = max(1, -1 - math.floor(math.log10(high)))
        text = f"{percent(self.value)} ({100 * low:.{places}f} to {100 * high:.{places}f})"
        return Marked(f"over: {text}", "bad") if self.exceeds(target, num_intervals) else text


def promised_outage(run: Run) -> list[Share]:
    """Each user's, over the slots in which it was served."""
    return _per_user(run.broken, run.outcomes.promised)


def delivered_outage(run: Run) -> list[Share]:
    """Each user's, over all the slots in which it was present."""
    return _per_user(run.in_outage, run.outcomes.wanted)


def worst(shares: Iterable[Share], targets: Iterable[float]) -> tuple[Share, float]:
    """The share that is highest against its target, and that target."""
    pairs = zip(shares, targets, strict=True)
    return max(pairs, key=lambda pair: pair[0].value / pair[1] if pair[0].total else -1)


def pooled(shares: Iterable[Share]) -> Share:
    """The share over several independent runs."""
    return Share(*map(sum, zip(*shares, strict=True)))


def _per_user(hits: Flags, among: Flags) -> list[Share]:
    return [_share(hits[..., user][among[..., user]]) for user in range(hits.shape[-1])]


def _share(hits: Flags) -> Share:
    """By batch means: the scatter between stretches of the run reveals its correlation."""
    count, total = int(hits.sum()), len(hits)
    if count in (0, total) or total < 2 * _NUM_BATCHES:
        return Share(count, total, total)
    variance = np.var([batch.mean() for batch in np.array_split(hits, _NUM_BATCHES)], ddof=1)
    if_independent = count / total * (1 - count / total) / total
    return Share(count, total, total / max(1.0, float(variance) / _NUM_BATCHES / if_independent))
