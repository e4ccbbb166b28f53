"""Doppler spectra from a short record: one for each mode, with the mode's neighbours as its prior.

A tapered periodogram is never indefinite, and follows any lopsided spectrum. Its resolution is
poor, so it only shares the power at each frequency among the modes. How much there is to share
comes from an autoregression on the strongest modes together, which resolves a slow channel from a
dozen estimates.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from safebeam.numerics.arrays import Reals

Singles = NDArray[Any]  # in single precision: a model only steers, and its errors are measured

_ORDER = 16  # of the autoregression; higher resolves more, and needs a longer record
_POOLED_MODES = 16  # that it is fitted on
_FINER = 5  # points of its spectrum in each bin
_SHAPE_PRIOR = 10.0  # estimates' worth of belief that a mode has the spectrum of the others
_POWER_PRIOR = 1.0  # independent fades' worth of belief that it has their power too
_CLEANEST = 1e-6  # noise over the mean power, below which single precision cannot see


@lru_cache(maxsize=256)
def _taper(length: int, num_bins: int) -> Singles:
    taper = np.sin(np.pi * np.arange(1, length + 1) / (length + 1)) ** 1.5
    return np.asarray(taper / math.sqrt(num_bins * (taper @ taper)), np.float32)


def periodograms(record: Singles, num_bins: int) -> Singles:
    """Each mode's power in each bin, from `record`: (tiles, modes, time)."""
    tiles, modes, length = record.shape
    powers = np.zeros((modes, num_bins), np.float32)
    taper = _taper(length, num_bins) / np.float32(math.sqrt(tiles))
    for tile in record:  # one at a time, to stay in the processor's cache
        padded = np.zeros((modes, num_bins), np.complex64)
        np.multiply(tile, taper, out=padded[:, :length])
        parts = scipy.fft.fft(padded, overwrite_x=True).view(np.float32)
        parts *= parts
        powers += parts[:, ::2]
        powers += parts[:, 1::2]
    return powers


def autoregression(series: Singles, order: int) -> tuple[NDArray[np.complex128], float, float]:
    """The filter that whitens all rows of `series`, with its output's power and its input's.

    It is the least-squares fit forwards and backwards in time.
    """
    windows = sliding_window_view(series, order + 1, axis=-1).reshape(-1, order + 1)
    windows = windows.astype(np.complex128)
    moments = windows.conj().T @ windows
    moments = (moments + moments[::-1, ::-1].conj()) / (2 * len(windows))
    power = max(moments[0, 0].real, 1e-30)
    identity = np.eye(order + 1)
    taps = np.linalg.solve(moments + 0.1 * _CLEANEST * power * identity, identity[-1])[::-1]
    return taps / taps[0].real, 1 / taps[0].real, power


def _sharp_spectrum(series: Singles, num_bins: int) -> Reals:
    """The autoregression's power in each bin. A line too sharp for the grid gets what is left."""
    taps, innovation, power = autoregression(series, min(max(series.shape[1] // 3, 1), _ORDER))
    gains = np.abs(scipy.fft.fft(taps, num_bins * _FINER)) ** 2
    fine = innovation / (len(gains) * gains + 1e-30)
    bins: Reals = np.roll(fine, _FINER // 2).reshape(num_bins, _FINER).sum(axis=1)
    second, peak = np.argpartition(bins, -2)[-2:]
    bins[peak] = max(bins[peak] + power - bins.sum(), bins[second])
    bins *= power / bins.sum()
    return bins


def spectra_of(record: Singles, measured: Singles, noise: float | None) -> tuple[Singles, float]:
    """Each mode's power in each bin without the noise, and that noise, which may be known.

    `measured` are the periodograms of `record`.
    """
    num_bins, length = measured.shape[1], record.shape[2]
    totals = measured.sum(axis=1)
    strongest = np.argsort(totals)[-_POOLED_MODES:]
    sharp = _sharp_spectrum(record[0, strongest], num_bins)
    if noise is None:
        noise = _white_level(sharp, measured, totals)
    noise = max(noise, _CLEANEST * float(totals.mean()))
    floor = noise / num_bins
    powers = np.maximum(measured - np.float32(floor), np.float32(1e-3 * floor))
    totals = np.maximum(totals - noise, 0.02 * noise)
    powers *= (totals / powers.sum(axis=1))[:, None]
    pooled = powers.mean(axis=0)
    sharp = np.maximum(sharp - floor, 1e-3 * floor)
    blurred = powers[strongest].mean(axis=0)
    sharpening = sharp / blurred * (blurred.sum() / sharp.sum())

    # Modes were chosen to fit this very record, so the weak ones are weaker here than they will be.
    fades = length / num_bins * float(pooled.sum() ** 2 / (pooled @ pooled))
    shapes = math.sqrt(measured.size / num_bins / _POOLED_MODES) * len(record)
    alike = _POWER_PRIOR / (_POWER_PRIOR + fades * max(shapes / 2, 1))
    borrowed = _SHAPE_PRIOR / (_SHAPE_PRIOR + length * len(record))
    powers *= np.float32((1 - alike) * (1 - borrowed))
    powers += np.outer((1 - alike) * borrowed * totals / pooled.sum() + alike, pooled)
    powers *= sharpening.astype(np.float32)
    return powers, noise


def _white_level(sharp: Reals, measured: Singles, totals: Singles) -> float:
    """Noise is in every bin of every mode, so it is at most the least of either."""
    quiet_bins = np.partition(sharp, len(sharp) // 5)[len(sharp) // 5] * len(sharp)
    quiet_modes = np.partition(totals, len(totals) // 2)[len(totals) // 2]
    return float(min(1.2 * quiet_bins, 3 * quiet_modes))
