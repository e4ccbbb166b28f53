"""Taking out what a radio adds to an estimate: a phase, a timing offset and a gain.

Each is corrected only where it stands clear of what the prediction's own error explains, since a
needless correction would bend the channel's true motion. A correction stays for later estimates.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, inner

CLEAR = 16.0  # times the energy that chance would put along one real dimension: four deviations
# What a correction removes must also be this many times the error that it leaves. Otherwise it may
# be a surprise in the channel itself, and a sharp predictor that is fed the correction runs away.
_GAIN_SHARE, _SLOPE_SHARE, _PHASE_SHARE = 0.5, 0.3, 2.0
_LEAST_JUMP = 1.185  # of the gain, 1.5 dB; a smaller one costs less if it is taken for noise
_MOST_IMPUTED = 2.0  # times a sounded subband's energy, so that filling a gap cannot run away


class Distortion(NamedTuple):
    """An estimate is the channel times ``gain · exp(j (phase + slope · place))``."""

    phase: float = 0.0
    slope: float = 0.0
    gain: float = 1.0
    energy: float = 0.0  # of a subband, once all that was taken out


class Doubt(NamedTuple):
    """The energies by which an estimate is expected to differ from its prediction."""

    error: float  # in each subband
    noise: float  # the part of that which is the estimate's own
    chance: float  # along one real dimension


ROUGH = Doubt(0.0, 0.0, 0.0)  # without a model


class Aligned(NamedTuple):
    band: Complexes  # (subbands of whole tiles, antennas) with the prediction in its gaps
    distortion: Distortion
    jolt: float  # the energy that turning the phase removes, or would, over that of chance


@kernel
def sounded(estimate: Complexes) -> tuple[Flags, float]:
    """Which subbands are not zero, and the root mean square of their entries; 0 if it overflows."""
    heard, energy, count = np.empty(len(estimate), np.bool_), 0.0, 0
    for s in range(len(estimate)):
        own = inner(estimate[s], estimate[s]).real
        heard[s], energy, count = own > 0, energy + own, count + (own > 0)
    size = math.sqrt(energy / (count * estimate.shape[1]))
    return heard, size if 1e-140 < size < 1e140 else 0.0


@kernel
def _slope(overlaps: Complexes, places: Reals) -> float:
    """From neighbours first, then from subbands ever further apart, which by then cannot wrap."""
    slope, apart = 0.0, 1
    while apart == 1 or 3 * apart <= 2 * len(overlaps):
        total = 0j
        for s in range(len(overlaps) - apart):
            step = overlaps[s + apart] * overlaps[s].conjugate()
            if places[s + apart] - places[s] == apart:
                total += step
        slope += cmath.phase(total * cmath.exp(-1j * slope * apart)) / apart if total else 0.0
        apart *= 2
    return slope


@kernel
def _turned_sum(overlaps: Complexes, places: Reals, slope: float) -> complex:
    total = 0j
    for s in range(len(overlaps)):
        total += overlaps[s] * cmath.exp(-1j * slope * places[s])
    return total


@kernel
def _gain_jump(amplitude: float, wanted: float, last: float, chance: float, left: float) -> float:
    """By how much the gain has moved, as both the prediction and the `last` estimate show."""
    if not chance:
        return amplitude / wanted if wanted > 0 and not 0.25 < amplitude / wanted < 4 else 1.0
    level = min(max(amplitude, min(wanted, last)), max(wanted, last))
    clear = (amplitude - level) ** 2 > max(CLEAR * chance, _GAIN_SHARE * left)
    large = level > 0 and not 1 / _LEAST_JUMP < amplitude / level < _LEAST_JUMP
    return amplitude / level if clear and large else 1.0


@kernel
def align(
    estimate: Complexes,
    heard: Flags,
    places: Reals,
    expected: Complexes,
    doubt: Doubt,
    turning: bool,
    distortion: Distortion,
) -> Aligned:
    """Bring `estimate` to the `expected` band.

    Args:
        heard: The subbands that were sounded.
        places: Of the subbands in frequency, as whole numbers about the middle of the band.
        turning: Whether the phase is corrected even where chance explains it.
        distortion: That of the last estimate.
    """
    (error, noise, chance), (phase, slope, gain, last) = doubt, distortion
    overlaps = np.zeros(len(estimate), np.complex128)
    energy = predicted = count = 0.0
    for s in range(len(estimate)):
        if heard[s]:
            overlaps[s] = inner(expected[s], estimate[s])
            energy += inner(estimate[s], estimate[s]).real
            predicted += inner(expected[s], expected[s]).real
            count += 1
    # By energy, not by projection, which would shrink with every error of the prediction.
    # An error that is overrated must not raise every estimate above the one before.
    amplitude = math.sqrt(energy) / gain
    wanted = math.sqrt(min(predicted + count * error, max(predicted, count * last)))
    found = _slope(overlaps, places) if len(estimate) > 1 else slope
    total = _turned_sum(overlaps, places, slope) / gain
    better = _turned_sum(overlaps, places, found) / gain
    left = 2 * (amplitude * math.sqrt(predicted) - max(abs(better), abs(total)))
    left = max(left * min(1.0, wanted / amplitude) - count * noise, 0.0) if chance else 0.0
    if 2 * (abs(better) - abs(total)) > max(CLEAR * chance, _SLOPE_SHARE * left):
        slope, total, turning = found, better, True
    jump = _gain_jump(amplitude, wanted, math.sqrt(count * last), chance, left)
    gain, total = gain * jump, total / jump
    jolt = 2 * (abs(total) - (total * cmath.exp(-1j * phase)).real)
    jolt /= max(chance, _PHASE_SHARE * left / CLEAR) + 1e-300
    if total and (turning or jolt > CLEAR):
        phase = cmath.phase(total)
    band = np.empty_like(expected)
    for s in range(len(band)):
        if s < len(estimate) and heard[s]:
            source, factor = estimate[s], cmath.exp(-1j * (phase + slope * places[s])) / gain
        else:
            source, most = expected[s], _MOST_IMPUTED * energy / (count * gain**2)
            factor = complex(math.sqrt(min(1.0, most / (inner(source, source).real + 1e-300))))
        for a in range(len(source)):
            band[s, a] = factor * source[a]
    return Aligned(band, Distortion(phase, slope, gain, energy / (count * gain**2)), jolt)


@kernel
def surprise(
    seen: Complexes, expected: Complexes, variances: Reals, noise: float
) -> tuple[float, float]:
    """The miss over what the model expects of it, and likewise the energy, from coefficients.

    Weak modes count for more than their share, so that a turn into an empty direction shows.
    """
    length, tiles, n = seen.shape
    missed = allowed = energy = predicted = 0.0
    for shape in range(length):
        for a in range(n):
            variance = variances[shape, a] + noise
            weight = 1 / math.sqrt(variance)
            for tile in range(tiles):
                missed += weight * abs2(seen[shape, tile, a] - expected[shape, tile, a])
                energy += abs2(seen[shape, tile, a])
                predicted += abs2(expected[shape, tile, a]) + variance
            allowed += tiles * weight * variance
    return missed / allowed, energy / predicted
