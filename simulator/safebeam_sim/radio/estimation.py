"""How CSI differs from the true channel.

A radio's estimate is raw: the truth plus noise. The other models are those that the paper assumes,
in which ``truth - CSI`` has zero mean and the stated spread whatever the CSI is.
"""

from typing import Protocol

import numpy as np
from scipy.special import erfcx

from safebeam.numerics.arrays import Complexes, Reals
from safebeam.spec import BoundedError, ErrorModel, GaussianError, MeasurementNoise
from safebeam_sim.radio.channels import Statistics
from safebeam_sim.radio.gaussian import circular, exponential_correlation, square_root, transform
from safebeam_sim.scenario.model import Scenario

_QUANTISER_RANGE = 4.0  # standard deviations either way
_LEAST_LOADING = 1e-9  # keeps a silent or repeated user's Gram matrix invertible


class Estimator(Protocol):
    def observe(self, channels: Complexes) -> tuple[Complexes, Complexes]:
        """The truth and the CSI for a block of `channels`."""

    def error(self, scale: float) -> ErrorModel:
        """The error model to state, with its variance times `scale`."""


def make_estimator(scenario: Scenario, channel: Statistics, rng: np.random.Generator) -> Estimator:
    csi = scenario.csi
    variance = np.array(csi.error_variance) * channel.gain
    shape = exponential_correlation(csi.error_correlation, channel.directions)
    covariance = variance[:, None, None] * shape
    # Unless it is Gaussian fading, the truth is given: the error is taken from it, not added.
    fixed = not scenario.gaussian_fading
    match scenario.csi_model:
        case "raw":
            return Raw(variance, rng)
        case "gaussian" | "pilot":
            if csi.model == "pilot":
                snr = csi.pilot_power * csi.pilot_length / np.array(scenario.spec.noise_power)
                covariance = pilot_error(channel.covariance, snr)
            return Shrinkage(covariance, rng) if fixed else Mmse(channel, covariance, rng)
        case "bounded":
            return Uniform(variance, fixed, rng)
        case "heavy-tailed":
            return Student(covariance, csi.tail_dof, fixed, rng)
        case _:
            return Quantiser(channel, csi.bits)


def pilot_error(covariance: Complexes, snr: Reals) -> Complexes:
    """``(R⁻¹ + snr I)⁻¹``: the MMSE error after orthogonal pilots, for channel covariance ``R``."""
    loaded = np.eye(covariance.shape[-1]) + snr[:, None, None] * covariance
    return np.asarray(np.linalg.solve(loaded, covariance), np.complex128)


class Raw:
    """The truth plus independent noise, as a least-squares estimator gives it."""

    def __init__(self, variance: Reals, rng: np.random.Generator) -> None:
        self._variance, self._rng = variance, rng

    def observe(self, channels: Complexes) -> tuple[Complexes, Complexes]:
        noise = np.sqrt(self._variance)[:, None] * circular(self._rng, channels.shape)
        return channels, channels + noise

    def error(self, scale: float) -> MeasurementNoise:
        return MeasurementNoise(scale * self._variance)


class Mmse:
    """The MMSE estimate, from a noisy look at the channel, whose error has covariance ``C``.

    With ``A = I - C R⁻¹`` it is ``mean + A (h - mean) + CN(0, A C)``. For Gaussian fading of
    covariance ``R`` the error is then independent of the estimate.
    """

    def __init__(self, channel: Statistics, error: Complexes, rng: np.random.Generator) -> None:
        if (np.linalg.eigvalsh(channel.covariance - error)[:, 0] < -1e-12 * channel.gain).any():
            raise ValueError(
                "csi.error_variance is larger, in some direction, than the fading that is being "
                "estimated; lower it, channel.correlation or channel.rician_k_db"
            )
        self._mean, self._error, self._rng = channel.mean, error, rng
        identity = np.eye(error.shape[-1], dtype=np.complex128)
        self._shrink: Complexes = identity - error @ np.linalg.pinv(channel.covariance)
        self._noise_root = square_root(self._shrink @ error)

    def observe(self, channels: Complexes) -> tuple[Complexes, Complexes]:
        noise = transform(self._noise_root, circular(self._rng, channels.shape))
        fading: Complexes = channels - self._mean
        return channels, self._mean + transform(self._shrink, fading) + noise

    def error(self, scale: float) -> GaussianError:
        return GaussianError(scale * self._error)


class Shrinkage:
    """An estimate of a measured channel, of unknown distribution, with error covariance ``C``.

    Noise alone would flatter each user's gain clear of the others, as one user's ``‖h‖²`` grows by
    the noise in every dimension. Taking ``(antennas - users) C (H Hᴴ)⁻¹ H`` off cancels that, to
    first order and in every slot. It is the posterior mean under a flat prior on ``H Hᴴ``.
    """

    def __init__(self, error: Complexes, rng: np.random.Generator) -> None:
        self._error, self._root, self._rng = error, square_root(error), rng
        self._loading = np.diag(np.trace(error, axis1=1, axis2=2) + _LEAST_LOADING)

    def observe(self, channels: Complexes) -> tuple[Complexes, Complexes]:
        _, users, antennas = channels.shape
        gram = channels @ channels.conj().mT + self._loading
        inverse = np.asarray(np.linalg.solve(gram, channels), np.complex128)
        bias = max(antennas - users, 0) * transform(self._error, inverse)
        noise = transform(self._root, circular(self._rng, channels.shape))
        return channels, channels - bias + noise

    def error(self, scale: float) -> GaussianError:
        return GaussianError(scale * self._error)


def _apart(channels: Complexes, errors: Complexes, fixed: bool) -> tuple[Complexes, Complexes]:
    return (channels, channels - errors) if fixed else (channels + errors, channels)


class Uniform:
    """The truth is the CSI plus errors that are uniform in each real component."""

    def __init__(self, variance: Reals, fixed: bool, rng: np.random.Generator) -> None:
        self._half_width, self._fixed, self._rng = np.sqrt(1.5 * variance), fixed, rng

    def observe(self, channels: Complexes) -> tuple[Complexes, Complexes]:
        unit = self._rng.uniform(-1, 1, (*channels.shape, 2)).view(np.complex128)[..., 0]
        return _apart(channels, self._half_width[:, None] * unit, self._fixed)

    def error(self, scale: float) -> BoundedError:
        return BoundedError(np.sqrt(scale) * self._half_width)


class Student:
    """The truth is the CSI plus a multivariate Student's t error, which is stated as Gaussian."""

    def __init__(
        self, covariance: Complexes, dof: float, fixed: bool, rng: np.random.Generator
    ) -> None:
        self._covariance, self._root = covariance, square_root(covariance)
        self._dof, self._fixed = dof, fixed
        self._direction_rng, self._size_rng = rng.spawn(2)

    def observe(self, channels: Complexes) -> tuple[Complexes, Complexes]:
        errors = transform(self._root, circular(self._direction_rng, channels.shape))
        sizes = (self._dof - 2) / self._size_rng.chisquare(self._dof, (*channels.shape[:2], 1))
        return _apart(channels, errors * np.sqrt(sizes), self._fixed)

    def error(self, scale: float) -> GaussianError:
        return GaussianError(scale * self._covariance)


class Quantiser:
    """Each real component of the fading is fed back as one of ``2^bits`` equal cells.

    The CSI is the cell's centroid, so the error has zero mean in every cell. The rare value beyond
    the range is sent with an escape code and not clipped, so the error stays bounded.
    """

    def __init__(self, channel: Statistics, bits: int) -> None:
        self._mean = channel.mean
        self._deviation = np.sqrt(channel.covariance[:, 0, 0].real / 2)
        self._step = 2 * _QUANTISER_RANGE / 2**bits

    def observe(self, channels: Complexes) -> tuple[Complexes, Complexes]:
        deviation = self._deviation[:, None]
        parts = np.ascontiguousarray(channels - self._mean).view(np.float64)
        parts = np.divide(parts, deviation, out=np.zeros_like(parts), where=deviation > 0)
        centroids = self._centroid(np.floor(np.abs(parts) / self._step) * self._step)
        fed_back = (np.copysign(centroids, parts) * deviation).view(np.complex128)
        return channels, self._mean + fed_back

    def error(self, scale: float) -> BoundedError:
        # The centroid is furthest from an edge in the outermost cell.
        reach = _QUANTISER_RANGE + self._step - self._centroid(np.array(_QUANTISER_RANGE))
        deviation = np.sqrt(scale) * self._deviation
        return BoundedError(reach * deviation, (self._step * deviation) ** 2 / 12)

    def _centroid(self, low: Reals) -> Reals:
        """The mean of a standard normal value in ``[low, low + step]``, even far in the tail."""
        high = low + self._step
        fall = np.exp((low**2 - high**2) / 2)
        mass = erfcx(low / np.sqrt(2)) - fall * erfcx(high / np.sqrt(2))
        centroid: Reals = np.sqrt(2 / np.pi) * (1 - fall) / mass
        return centroid
