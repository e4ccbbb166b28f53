"""Each mode's Wiener predictor, for estimates at any times and for a window of times to come."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from safebeam.forecast.doppler import Singles
from safebeam.forecast.folding import DopplerSpectra
from safebeam.forecast.model import Model
from safebeam.forecast.modes import Modes, to_band
from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.numerics.compiled import kernel, lean_kernel
from safebeam.numerics.lane_math import all_in_lanes, cholesky, new_arena, solve_lower, solve_upper
from safebeam.numerics.lanes import complexes, conj, full, gather, maximum, scatter
from safebeam.numerics.linalg import abs2

_POINTS = 5  # of a window, whose mean is predicted
_LIFT = 1 + 3e-6  # on a mode's power, which covers the rounding of single precision
_CROSSES = 4  # correlations of the estimates with the window's mean, both its ends, and the probe


class Predictor(NamedTuple):
    """Variances are of the prediction's error, without the noise of any later estimate."""

    taps: Complexes  # (estimates, shapes, directions) newest first
    variances: Reals  # (shapes, directions) at the probe's time
    worst: Reals  # (directions,) in a subband, at the worse end of the window
    probed: Reals  # (directions,) in a subband, at the probe's time
    energy: float  # the sum of that


def predictor(
    model: Model, spectra: DopplerSpectra, ages: Reals, start: float, end: float, probe: float
) -> Predictor:
    """For estimates of these `ages` before the newest, and times after it, all in intervals.

    Over a window, the phase that all modes gain together is left out, since it costs no SINR.
    """
    shape = len(model.modes.delay), len(model.modes.space)
    turning = 0.0 if start == end == probe else spectra.centroid
    phasors, pairs = _phasors(
        spectra.lowest, spectra.powers.shape[1], turning, ages, start, end, probe
    )
    correlations = (spectra.powers @ phasors.view(np.float32)).view(np.complex64)
    taps = np.empty((len(correlations), len(ages)), np.complex128)
    errors = np.empty((len(correlations), _CROSSES - 1))
    arena = new_arena(2 * len(ages) * (len(ages) + 1))
    noise, groups = spectra.unknown + model.noise, all_in_lanes(len(taps))
    _solve(correlations, pairs, noise, groups, arena, taps, errors)
    errors += spectra.unknown[:, None]
    means = errors.reshape(*shape, -1).sum(axis=0) / shape[0]
    worst = np.maximum(means[:, 0], means[:, 1])
    by_age = np.ascontiguousarray(taps.T).reshape(-1, *shape)
    probed = means[:, 2].copy()
    return Predictor(by_age, errors[:, 2].reshape(shape).copy(), worst, probed, probed.sum())


@kernel
def _phasors(
    lowest: float,
    num_bins: int,
    turning: float,
    ages: Reals,
    start: float,
    end: float,
    probe: float,
) -> tuple[Singles, Indices]:
    """What turns a spectrum into correlations, (bins, columns), and each pair of estimates' column.

    The crosses come first, and then each distinct lag between the estimates.
    """
    depth = len(ages)
    pairs, lags, count = np.zeros((depth, depth), np.intp), np.empty(depth * depth), 0
    for a in range(depth):
        for b in range(a + 1):
            known = 0
            while known < count and abs(lags[known] - (ages[b] - ages[a])) > 1e-9:
                known += 1
            lags[known], count = ages[b] - ages[a], max(count, known + 1)
            pairs[a, b] = _CROSSES * depth + known
    times = np.empty(_POINTS + 1 + depth + count)
    for j in range(len(times)):
        if j <= _POINTS:
            times[j] = probe if j == _POINTS else start + (end - start) * j / (_POINTS - 1)
        else:
            times[j] = (
                ages[j - _POINTS - 1] if j <= _POINTS + depth else lags[j - _POINTS - 1 - depth]
            )
    now, steps = np.empty(len(times), np.complex128), np.empty(len(times), np.complex128)
    for j in range(len(times)):
        now[j] = cmath.exp(2j * math.pi * (lowest - (turning if j <= _POINTS else 0.0)) * times[j])
        steps[j] = cmath.exp(2j * math.pi / num_bins * times[j])
    phasors = np.empty((num_bins, _CROSSES * depth + count), np.complex64)
    for row in phasors:
        mean = 0j
        for j in range(_POINTS):
            mean += now[j] * (1 / _POINTS)
        for cross, target in enumerate((mean, now[0], now[_POINTS - 1], now[_POINTS])):
            for a in range(depth):
                row[cross * depth + a] = (target * now[_POINTS + 1 + a]).conjugate()
        for j in range(count):
            row[_CROSSES * depth + j] = now[_POINTS + 1 + depth + j]
        for j in range(len(now)):
            now[j] *= steps[j]
    return phasors, pairs


@lean_kernel
def _solve(
    correlations: Singles,
    pairs: Indices,
    noise: Reals,
    groups: Indices,
    arena: Indices,
    taps: Complexes,
    errors: Reals,
) -> None:
    """The normal equations, with one mode in each lane."""
    depth = len(pairs)
    R, weights = complexes(arena, (depth, depth)), complexes(arena, (1, depth))
    for index in range(len(groups)):
        rows = groups[index]
        power = gather(correlations, rows, pairs[0, 0]).real * _LIFT
        for a in range(depth):
            for b in range(a):
                R[a, b] = gather(correlations, rows, pairs[a, b])
            R[a, a], weights[0, a] = power + gather(noise, rows, ()), gather(correlations, rows, a)
        cholesky(R)
        solve_lower(R, weights)
        solve_upper(R, weights)
        explained = full(0.0)
        for cross in range(_CROSSES):
            overlap = full(0.0)
            for a in range(depth):
                overlap += (
                    conj(weights[0, a]) * gather(correlations, rows, cross * depth + a)
                ).real
            if cross:
                error = maximum(power + explained - 2 * overlap, (_LIFT - 1) * power)
                scatter(errors, rows, cross - 1, error)
            else:
                explained = overlap
        for a in range(depth):
            scatter(taps, rows, a, conj(weights[0, a]))


@kernel
def predict(
    recent: Complexes, newest: int, taps: Complexes, variances: Reals, modes: Modes
) -> tuple[Complexes, Complexes, float]:
    """The prediction as a band and as coefficients, and the mean of `variances` along it.

    `recent` is a ring of coefficients, in which older ones follow the `newest`.
    """
    _, length, tiles, n = recent.shape
    modal = np.zeros((length, tiles, n), np.complex128)
    for age in range(len(taps)):
        past = recent[(newest + age) % len(recent)]
        for shape in range(length):
            for tile in range(tiles):
                for a in range(n):
                    modal[shape, tile, a] += taps[age, shape, a] * past[shape, tile, a]
    power = along = 0.0
    for shape in range(length):
        for tile in range(tiles):
            for a in range(n):
                power += abs2(modal[shape, tile, a])
                along += abs2(modal[shape, tile, a]) * variances[shape, a]
    return to_band(modal, modes), modal, along / (power + 1e-300)
