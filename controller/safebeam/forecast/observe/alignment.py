"""Finding the offsets that a radio adds to an estimate.

It is ``exp(ln gain + j (phase + slope · place))`` times the channel, where the slope is a timing
offset's. `learn.coherence` says which of the three are there.
"""

import cmath
import math

from safebeam.forecast.modes import Work
from safebeam.forecast.observe.reading import is_sound
from safebeam.forecast.state import Track
from safebeam.numerics.arrays import Reals, Singles
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.linalg import abs2

PHASE, SLOPE, GAIN = range(3)


@lean_kernel
def distortion(offsets: Reals, place: float) -> complex:
    angle = offsets[PHASE] + offsets[SLOPE] * place
    return cmath.exp(complex(offsets[GAIN], angle)) if angle or offsets[GAIN] else 1 + 0j


@lean_kernel
def align(
    track: Track, index: int, error: float, wanted: tuple[bool, bool, bool], work: Work
) -> None:
    """Set the `wanted` offsets of the estimate at `index`, so that it fits the forecast in `work`.

    Phases go by the directions that are forecast best, since a strong one may be mostly surprise.
    The gain goes by energy, with the expected `error` in each subband, since a projection would
    shrink with every error of the prediction.
    """
    rows, offsets, energy, predicted = track.rows[index], track.offsets[index], 0.0, 0.0
    overlaps, guide = work.halfway.reshape(-1), work.weighted if wanted[PHASE] else work.band
    for s in range(len(rows)):
        overlap = 0j
        for a in range(rows.shape[1] if is_sound(track, s) else 0):
            heard = 1.0 * track.heard[s, a]
            seen = heard * complex(rows[s, a])
            overlap += seen * complex(guide[s, a]).conjugate()
            energy += abs2(seen)
            predicted += heard * (abs2(complex(work.band[s, a])) + error / rows.shape[1])
        overlaps[s] = overlap
    if wanted[SLOPE]:
        offsets[SLOPE] = _slope(overlaps, track.places)
    if wanted[PHASE]:
        total = 0j
        for s in range(len(rows)):
            total += overlaps[s] * cmath.exp(-1j * offsets[SLOPE] * track.places[s])
        offsets[PHASE] = cmath.phase(total)
    if wanted[GAIN]:
        offsets[GAIN] = 0.5 * math.log(energy / predicted)


@lean_kernel
def _slope(overlaps: Singles, places: Reals) -> float:
    """From neighbours first, then from subbands ever further apart, which by then cannot wrap."""
    slope, apart = 0.0, 1
    while apart == 1 or 3 * apart <= 2 * len(places):
        total = 0j
        for s in range(len(places) - apart):
            if places[s + apart] - places[s] == apart:
                total += complex(overlaps[s + apart]) * overlaps[s].conjugate()
        slope += cmath.phase(total * cmath.exp(-1j * slope * apart)) / apart if total else 0.0
        apart *= 2
    return slope
