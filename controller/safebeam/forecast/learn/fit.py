"""From a copy of one part's record to its model: the bases, and a first spectrum for each mode.

Here modes are numbered direction by direction, until `_in_lanes` numbers them as a track does.
"""

import math
from typing import NamedTuple

import numpy as np

from safebeam.forecast.ageing import Ageing
from safebeam.forecast.learn.aliasing import USUAL_HZ, unfold
from safebeam.forecast.learn.basis import (
    MOST_SAMPLES,
    by_shapes,
    covariance_of,
    principal_rows,
    separated,
)
from safebeam.forecast.learn.coherence import compensation
from safebeam.forecast.learn.grid import evenly_spaced, usual_interval
from safebeam.forecast.learn.offsets import Compensation, undoing
from safebeam.forecast.learn.spectra import POOLED_MODES, shares_of, sharp_spectrum, white_level
from safebeam.forecast.learn.stages import Staged
from safebeam.forecast.observe.alignment import GAIN, PHASE
from safebeam.forecast.observe.intake import SETTLED
from safebeam.forecast.slices import Slicing, slicing
from safebeam.numerics.arrays import Flags, Indices, Reals, Singles
from safebeam.numerics.lanes import WIDTH

_ROWS_TO_DROP = 128  # from which a record shows its empty modes, however few its estimates
_TELLING = 4  # directions that show the radio's offsets
_EMPTY = 0.6  # of the noise: a mode with less is not predicted; 0.25 to 0.7 carry the same rate
_LEAST = 0.02  # of the noise, which every mode is taken to have
_FEW = 32  # modes that are predicted however weak


class Record(NamedTuple):
    """As in `Track`, with the oldest estimate first."""

    rows: Singles
    others: list[Singles]  # those of the user's other parts, which share the directions
    times: Reals
    heard: Flags
    compensation: Compensation | None  # None if there has been no model to find it
    doubting: bool  # whether to look for a better one
    usual_stated: float  # as in `PART`
    stated_noise: float  # the same in the units of `rows`; NaN unless the estimates are raw
    earlier: Singles  # the last model's covariance
    share: float  # that this record is to have in the next model's
    inherits: bool  # whether the last model's motion stands in for that of a short record
    motion: Singles  # of the last model, as are the next two
    interval: float
    noise: float


class Figures(NamedTuple):
    """The numbers of a model, as in `PART`."""

    directions: int
    shapes: int
    interval: float
    noise: float
    centroid: float
    alias_rate: float
    plausible: bool
    ray: float
    dominance: float
    looks: float


class Model(NamedTuple):
    """As in `Track` and `PART`."""

    compensation: Compensation
    covariance: Singles
    space: Singles
    delay: Singles
    powers: Reals
    unpredicted: Reals
    order: Indices
    spectra: Singles
    slices: Indices
    motion: Singles
    modes: int
    figures: Figures


class _Bases(NamedTuple):
    compensation: Compensation
    covariance: Singles
    space: Singles
    delay: Singles
    modal: Singles  # (tiles, kept directions, estimates, shapes) the record's coefficients
    other_energy: float  # of an entry, in the directions that are not kept


class _Spectra(NamedTuple):
    interval: float
    noise: float
    powers: Singles  # of all modes, without the noise
    order: Indices  # the modes to predict, the strongest first
    shares: Singles  # (those modes, bins) their spectra, each with unit sum


def fit(record: Record, ageing: Ageing) -> Staged[Model]:
    bases = yield from _bases(record, ageing)
    yield
    radio = bases.compensation
    noise_gain = float(np.exp(-2 * radio.offsets[:, GAIN]).sum()) / len(record.rows)
    found = yield from _spectra(record, bases.modal, noise_gain)
    yield
    stated_hz = ageing.doppler_hz if ageing.model == "jakes" else None
    bound = 1e-3 * found.interval * (USUAL_HZ if stated_hz is None else stated_hz)
    predicted = found.powers[found.order]
    unfolded = unfold(found.shares, predicted, found.noise, bound, not radio.reading[PHASE])
    yield
    motion = predicted @ found.shares / predicted.sum()
    spectra = _drawn_together(found, motion, bases)
    mode_powers = found.powers.copy()
    mode_powers[found.order] = spectra.sum(axis=1)
    left_out = found.powers.copy()
    left_out[found.order] = 0
    other_power = max(noise_gain * bases.other_energy - found.noise, _LEAST * found.noise)
    powers = _by_direction(mode_powers, other_power, bases)
    length = len(bases.delay)
    directions, shapes = np.divmod(found.order, length)
    profile = mode_powers.reshape(-1, length).sum(axis=0, dtype=np.float64)
    slices = slicing(motion, unfolded.centre)
    figures = Figures(
        directions=bases.modal.shape[1],
        shapes=shapes.max() + 1,
        interval=found.interval,
        noise=found.noise / noise_gain,
        centroid=_centroid(motion, slices),
        alias_rate=0.0 if unfolded.believed else max(bound, 1.0),
        plausible=unfolded.plausible,
        ray=unfolded.ray,
        dominance=mode_powers[found.order[0]] / (length * powers[directions[0]]),
        looks=profile.sum() ** 2 / (profile @ profile),
    )
    sliced = np.add.reduceat(spectra.take(slices.bins, axis=1, mode="wrap"), slices.starts, axis=1)
    return Model(
        compensation=radio,
        covariance=bases.covariance,
        space=bases.space,
        delay=bases.delay,
        powers=powers,
        unpredicted=_by_direction(left_out, other_power, bases),
        order=_in_lanes(shapes * len(bases.space) + directions),
        spectra=_in_lanes(sliced).mT,
        slices=slices.rows,
        motion=motion,
        modes=len(found.order),
        figures=figures,
    )


def _bases(record: Record, ageing: Ageing) -> Staged[_Bases]:
    yield
    count, num_subbands, n = record.rows.shape
    rows = record.rows.reshape(-1, n)
    pooled = np.concatenate([rows, *record.others]) if record.others else rows
    covariance = covariance_of(pooled)
    if record.share < 1:
        covariance = record.share * covariance + (1 - record.share) * record.earlier
    space, energies = principal_rows(covariance)
    kept = _occupied(energies, record, min(len(pooled), MOST_SAMPLES))
    yield
    turned = (space[:kept].conj() @ rows.T).reshape(kept, count, num_subbands)
    radio = record.compensation
    if radio is None or record.doubting:
        yield
        telling = turned[: max(_TELLING, POOLED_MODES // num_subbands)].transpose(1, 2, 0).copy()
        radio = yield from compensation(telling, record.heard, radio, ageing.coherent)
    if radio.offsets.any():
        yield
        turned *= undoing(radio.offsets, radio.places)
    if not record.others:  # parts share one error, so they keep the directions that they share
        space[:kept], turned = yield from separated(space[:kept], turned)
    delay, modal = yield from by_shapes(turned)
    other_energy = float(energies[kept:].sum()) / max(n - kept, 1)
    return _Bases(radio, covariance, space, delay, modal, other_energy)


def _is_young(record: Record) -> bool:
    count, num_subbands, _ = record.rows.shape
    return bool(count < SETTLED and count * num_subbands < _ROWS_TO_DROP)


def _occupied(energies: Reals, record: Record, count: int) -> int:
    """How many directions to keep: those above what noise reaches in `count` rows.

    That is the edge of Marchenko and Pastur's law. A narrow band has few modes, and a young record
    too few looks, to drop any.
    """
    if record.rows[0].size <= _FEW or _is_young(record):
        return len(energies)
    noise = record.noise if math.isnan(record.stated_noise) else record.stated_noise
    above = np.count_nonzero(energies > noise * (1 + math.sqrt(len(energies) / count)) ** 2)
    return min((int(above) // WIDTH + 1) * WIDTH, len(energies))


def _spectra(record: Record, modal: Singles, noise_gain: float) -> Staged[_Spectra]:
    """After a jump, the record has the old motion until it is long enough to show its own.

    Taking the radio's gains out has multiplied the noise by `noise_gain`.
    """
    tiles, _, count, length = modal.shape
    parts = modal.view(np.float32)
    squares = np.einsum("tdem,tdem->dm", parts, parts).reshape(-1) / (tiles * count)
    energies = squares[::2] + squares[1::2]
    order = (-energies).argsort()
    if record.inherits:
        noise = noise_gain * record.noise
        powers = np.maximum(energies - noise, _LEAST * noise)
        shares = np.tile(record.motion, (len(order), 1))
        return _Spectra(record.interval, noise, powers, order, shares)
    interval = usual_interval(record.times)

    def series(coefficients: Singles, modes: Indices) -> Singles:
        chosen = coefficients[:, modes // length, :, modes % length]
        return evenly_spaced(chosen, record.times, interval)

    strongest = series(modal[:1], order[:POOLED_MODES])[:, 0]
    yield
    sharp = sharp_spectrum(strongest, len(record.motion))
    yield
    noise = white_level(sharp, energies, noise_gain * record.stated_noise)
    powers = np.maximum(energies - noise, _LEAST * noise)
    if not _is_young(record):
        kept = max(int(np.count_nonzero(powers > _EMPTY * noise)), _FEW)
        order = order[: WIDTH * math.ceil(kept / WIDTH)]
    shares = shares_of(series(modal, order), sharp, noise, powers[order])
    return _Spectra(interval, noise, powers, order, shares)


def _drawn_together(found: _Spectra, motion: Singles, bases: _Bases) -> Singles:
    """Each mode's spectrum, drawn towards the mean of all by one independent fade's worth.

    The bases fit this very record, so its weak modes are weaker here than they will be.
    """
    tiles, _, count, length = bases.modal.shape
    all_modes = length * len(bases.space)
    looks = max(tiles * math.sqrt(all_modes) / 8, 1)
    fades = looks * count / len(motion) / float(motion @ motion)
    alike = 1 / (1 + fades)
    spectra: Singles = found.shares * ((1 - alike) * found.powers[found.order, None])
    spectra += alike * found.powers.sum() / all_modes * motion
    return spectra


def _by_direction(mode_powers: Singles, other_power: float, bases: _Bases) -> Reals:
    """The power of each direction in a subband. Those that are not kept have the `other_power`."""
    powers = np.full(len(bases.space), other_power)
    kept = mode_powers.reshape(-1, len(bases.delay)).mean(axis=1)
    powers[: len(kept)] = kept
    return powers


def _centroid(motion: Singles, slices: Slicing) -> float:
    """That of the spectrum's square, in cycles for each interval."""
    peaked = motion.take(slices.bins, mode="wrap") ** 2
    return float(peaked @ slices.bins / (len(motion) * peaked.sum()))


def _in_lanes(values: Singles) -> Singles:
    """One value or row for each mode, as (groups, lanes, ...). The last mode fills its group."""
    groups = math.ceil(len(values) / WIDTH)
    filled = values.take(np.arange(groups * WIDTH), axis=0, mode="clip")
    return filled.reshape(groups, WIDTH, *values.shape[1:])
