"""Estimates that came at uneven times, moved onto an even grid by local cubics."""

import numpy as np

from safebeam.forecast.doppler import Singles
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel

_WIDEST_SWING = 3.0  # the sum of a cubic's weights, past which a straight line has to do


def usual_interval(times: Reals) -> float:
    """The median, unless bursts make that far shorter than the mean."""
    gaps = np.sort(np.diff(times[-33:]))
    return max(gaps.item(len(gaps) // 2), 0.6 * float(gaps[: len(gaps) * 9 // 10 + 1].mean()))


def evenly_spaced(estimates: Singles, times: Reals, interval: float) -> Singles:
    """`estimates`, oldest first, on a grid that ends at the newest."""
    ages = (times[-1] - times[::-1]) / interval
    count = min(int(ages[-1] + 1e-6) + 1, len(ages))
    if count == len(ages) and np.abs(ages - np.arange(count)).max() < 1e-3:
        return estimates
    mixing = weights(ages, count)[::-1, ::-1].astype(np.float32)
    parts = mixing @ estimates.reshape(len(times), -1).view(np.float32)
    return parts.view(np.complex64).reshape(count, *estimates.shape[1:])


@kernel
def weights(ages: Reals, count: int) -> Reals:
    """For each of the ages 0 to `count` - 1, the weight of each estimate, whose `ages` rise."""
    mixing, after = np.zeros((count, len(ages))), 1
    mixing[0, 0] = 1.0
    for age in range(1, count):
        while after < len(ages) - 1 and ages[after] < age:
            after += 1
        first = max(min(after - 2, len(ages) - 4), 0)
        near, swing = range(first, min(first + 4, len(ages))), 0.0
        for j in near:
            mixing[age, j] = 1.0
            for k in near:
                mixing[age, j] *= 1.0 if k == j else (age - ages[k]) / (ages[j] - ages[k])
            swing += abs(mixing[age, j])
        if not swing <= _WIDEST_SWING:
            for j in near:
                mixing[age, j] = 0.0
            share = min((age - ages[after - 1]) / (ages[after] - ages[after - 1]), 1.0)
            mixing[age, after - 1], mixing[age, after] = 1 - share, share
    return mixing


@kernel
def for_ages(taps: Complexes, ages: Reals) -> Complexes:
    """`taps` for estimates one interval apart, made to fit those of these `ages`."""
    mixing, size = weights(ages, len(taps)), taps[0].size
    moved = np.zeros((len(ages), taps.shape[1], taps.shape[2]), np.complex128)
    source, target = taps.reshape(len(taps), size), moved.reshape(len(ages), size)
    for age in range(len(taps)):
        for j in range(len(ages)):
            for mode in range(size if mixing[age, j] else 0):
                target[j, mode] += mixing[age, j] * source[age, mode]
    return moved
