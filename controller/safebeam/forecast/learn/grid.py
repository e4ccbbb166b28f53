"""Estimates that came at uneven times, moved onto an even grid by local cubics."""

import numpy as np

from safebeam.numerics.arrays import Reals, Singles

_WIDEST_SWING = 3.0  # the sum of a cubic's weights, past which a straight line has to do


def usual_interval(times: Reals) -> float:
    """The median, unless bursts make that far shorter than the mean."""
    recent = times[-33:]
    gaps = np.sort(recent[1:] - recent[:-1]).tolist()
    usual = gaps[: len(gaps) * 9 // 10 + 1]
    return float(max(gaps[len(gaps) // 2], 0.6 * sum(usual) / len(usual)))


def evenly_spaced(series: Singles, times: Reals, interval: float) -> Singles:
    """`series`, whose last axis is at these `times`, on a grid that ends at the newest."""
    places = (times - times[-1]) / interval
    grid = np.arange(1 - min(int(1e-6 - places[0]) + 1, len(times)), 1)
    if len(grid) == len(times) and np.abs(places - grid).max() < 1e-3:
        return series
    after = np.searchsorted(places, grid).clip(1, len(times) - 1)
    order = min(4, len(times))
    near = (after - 2).clip(0, len(times) - order)[:, None] + np.arange(order)
    nodes, others = places[near], ~np.eye(order, dtype=np.bool_)
    spans = np.where(others, nodes[:, :, None] - nodes[:, None, :], 1.0)
    cubics = np.prod((grid[:, None] - nodes)[:, None, :] / spans, axis=2, where=others)
    steady = np.abs(cubics).sum(axis=1) <= _WIDEST_SWING
    share = ((places[after] - grid) / (places[after] - places[after - 1])).clip(0, 1)
    weights, columns = np.zeros((len(times), len(grid)), np.complex64), np.arange(len(grid))
    weights[near, columns[:, None]] = cubics * steady[:, None]
    weights[after - 1, columns] += share * ~steady
    weights[after, columns] += (1 - share) * ~steady
    return series @ weights
