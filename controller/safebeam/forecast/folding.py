"""Whether a Doppler spectrum can be taken for what it seems, and what to believe if it cannot.

Estimates show frequencies only modulo their own rate. A ray that turns a whole cycle between two of
them looks still, and a predictor then hits every estimate and misses the slots between, where no
audit can see. Folded rays land anywhere on the circle, so a spectrum that leaves most of it empty
is believed. A few strong rays can do that by chance, so they are held to a narrower arc.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from safebeam.forecast.doppler import Singles
from safebeam.numerics.arrays import Reals

# Arcs, in cycles for each interval between estimates.
_CORE = 0.12  # about the peak, which holds the main cluster
_SIGHTED, _NARROW, _WIDE = 0.15, 0.22, 0.55  # believable with a line of sight, a few rays, and many
_CENTRED = 0.6  # likewise about zero, where the phases show where that is
_WIDEST = 0.86  # that a stated Doppler shift can vouch for
_LEAKAGE = 0.05  # that a short record adds to a stated one
_USUAL_HZ = 250.0  # a shift that few users pass; where it fits the wide arc, folding is unlikely

# Shares of the power.
_SIGHT = 0.75  # in one line, from which it is a line of sight, and the rest too faint to tell much
_PURE_LINE = 0.85  # of the strongest mode's, which likewise shows a line of sight
_RESOLVING = 128  # bins, from which it does; in fewer, any slow channel looks pure
_FEW = 0.62  # in two modes, from which the rays count as few
_SKIRTS = 0.01  # that turning each estimate spreads over the whole circle
_STRAY, _FAINT = 0.005, 2e-4  # that may lie outside an arc: of what is off the peak, and of all
_LIKELY = 0.04  # that may too, where folding is unlikely or would be reported
_RESIDUE = 0.15  # of the noise, which taking it out of a spectrum leaves outside an arc
_KIN, _PURE = 0.1, 0.7  # of the most, and of its own, that a mode of the main cluster has there
_HIDDEN = 1.5  # times the density off the core, taken to have folded onto it as well
_HINT = 0.05  # of the strongest mode's, kept so that its beam has a direction


class Trust(IntEnum):
    """How far outage reports would expose a folded spectrum, so that a doubtful one may be used."""

    NONE = 0
    SLOWLY = 1  # the target is rare, so it must take an unusual speed to have folded
    SOON = 2  # folding need only be unlikely
    ALWAYS = 3  # reports steer a rate, and a cautious forecast would only lower that


class DopplerSpectra(NamedTuple):
    """Frequencies are in cycles for each interval between estimates."""

    powers: Singles  # (modes, bins) of what can be predicted
    unknown: Reals  # (modes,) the variance of what cannot, without the noise
    lowest: float  # the frequency of the first bin; together they span one cycle
    centroid: float
    spread: float  # the root mean square about that

    def pooled(self) -> "DopplerSpectra":
        """With every mode as their mean."""
        count = len(self.powers)
        powers = np.repeat(self.powers.mean(axis=0)[None], count, axis=0)
        return self._replace(powers=powers, unknown=np.full(count, self.unknown.mean()))


class Unfolded(NamedTuple):
    spectra: DopplerSpectra  # with the circle cut where it is emptiest
    between: DopplerSpectra | None  # for times between estimates, if that cut is in doubt
    needs: Trust  # for `spectra` to be used at those times too


class _Circle:
    """The power in each bin, of the modes that stand clear of the noise."""

    def __init__(self, powers: Singles, noise: float) -> None:
        totals = powers.sum(axis=1)
        clear = totals >= min(noise, totals.max())
        pooled = powers[clear].sum(axis=0, dtype=np.float64)
        self._bins, self.total = len(pooled), float(pooled.sum())
        self.few = np.sort(totals)[-2:].sum() > _FEW * self.total
        self._running: Reals = np.concatenate([[0], np.cumsum(np.concatenate([pooled] * 3))])
        lines = self.within(2.5 / self._bins)
        self.peak = int(np.argmax(lines))
        self.line = float(lines[self.peak])
        own = powers[np.argmax(totals)]
        pure = (own + np.roll(own, 1) + np.roll(own, -1)).max() > _PURE_LINE * totals.max()
        self.sighted = self.line > _SIGHT * self.total or (pure and self._bins >= _RESOLVING)
        self.allowed = _STRAY * (self.total - self.line) + _FAINT * self.total
        self.allowed += _RESIDUE * noise * np.count_nonzero(clear)

    def within(self, arc: float) -> Reals:
        """The power in `arc`, about each bin."""
        bins, half = self._bins, int(arc * self._bins / 2)
        return np.subtract(
            self._running[bins + half + 1 :][:bins], self._running[bins - half :][:bins]
        )

    def best(self, arc: float) -> tuple[int, float]:
        """The middle of the fullest `arc`, or one as full nearer the peak, and what it misses."""
        bins, within = self._bins, self.within(arc)
        offsets = np.abs((np.arange(bins) - self.peak + bins // 2) % bins - bins // 2)
        centre = int(np.argmax(within - self.allowed * offsets / bins))
        return centre, self.total - float(within[centre])


def unfold(
    powers: Singles, noise: float, interval_ms: float, doppler_hz: float | None, coherent: bool
) -> Unfolded:
    """Judge the spectra `powers`, whose first bin is at zero.

    Args:
        doppler_hz: A bound on the Doppler shift, if one was stated.
        coherent: Whether the phases are the radio's own, so that the spectrum is centred on zero.
    """
    circle, stated = _Circle(powers, noise), doppler_hz is not None
    span = 2e-3 * interval_ms * (_USUAL_HZ if doppler_hz is None else doppler_hz) + _LEAKAGE
    centre, stray = circle.best(_WIDE)
    lenient = circle.allowed + _LIKELY * circle.total
    centred = circle.total - circle.within(max(min(span, _WIDEST) * stated, _CENTRED))[0]
    if coherent and (centred < lenient or stray > lenient):
        centre, stray = 0, centred
    likely = stray < lenient and not (stated and span > _WIDEST)
    if not likely or span <= _WIDE + 1e-9 or (stated and coherent and centre == 0):
        believed = likely
    elif coherent and centre != 0:
        believed = False  # rays from ahead and from behind meet at half the rate of the estimates
    elif circle.sighted:
        believed = circle.best(_SIGHTED)[1] < circle.allowed and (
            not coherent or circle.total - circle.within(2 * _SIGHTED)[0] < circle.allowed
        )
    elif circle.few and not coherent:
        believed = circle.best(_NARROW)[1] < circle.allowed + _SKIRTS * circle.total
    else:
        believed = stray < circle.allowed + _SKIRTS * circle.total * (not coherent)
    spectra = _about(powers, np.zeros(len(powers)), centre)
    if believed:
        return Unfolded(spectra, None, Trust.NONE)
    unusual = coherent and centre == 0 and span <= 2 - _CENTRED
    needs = Trust.ALWAYS if not likely else Trust.SLOWLY if unusual else Trust.SOON
    return Unfolded(spectra, _core_only(powers), needs)


def _core_only(powers: Singles) -> DopplerSpectra:
    """Only the main cluster is predicted, since its own turning costs no SINR."""
    totals, num_bins = powers.sum(axis=1), powers.shape[1]
    strongest, half = int(np.argmax(totals)), int(_CORE * num_bins / 2)
    own = powers[strongest]
    peak = int(np.argmax(own + np.roll(own, 1) + np.roll(own, -1)))
    core = (peak + np.arange(-half, half + 1)) % num_bins
    inside = powers[:, core].sum(axis=1)
    certain = inside - _HIDDEN * (totals - inside) * len(core) / (num_bins - len(core))
    predicted = certain * ((inside > _KIN * inside.max()) & (inside > _PURE * totals))
    predicted[strongest] = max(certain[strongest], _HINT * totals[strongest])
    kept = np.zeros_like(powers)
    kept[:, core] = powers[:, core] * np.minimum(predicted / inside, 1)[:, None]
    return _about(kept, np.maximum(totals - kept.sum(axis=1), 0).astype(np.float64), peak)


def _about(powers: Singles, unknown: Reals, centre: int) -> DopplerSpectra:
    num_bins = powers.shape[1]
    first = centre - num_bins // 2
    powers = np.roll(powers, -first, axis=1)
    pooled = powers.sum(axis=0, dtype=np.float64)
    frequencies = (first + np.arange(num_bins)) / num_bins
    centroid = pooled @ frequencies / pooled.sum()
    spread = np.sqrt(pooled @ (frequencies - centroid) ** 2 / pooled.sum())
    return DopplerSpectra(powers, unknown, first / num_bins, float(centroid), float(spread))
