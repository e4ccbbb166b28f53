"""What the caller asks for: targets, limits, and a model of the CSI error."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safebeam.numerics.arrays import Complexes, Flags, Reals, finite_complexes, finite_reals

# Asymmetry and negative eigenvalues up to this share of a covariance's scale count as rounding.
# It is wide enough for a covariance that was computed in single precision.
_ROUNDING = 1e-6


def _require(name: str, values: Reals, valid: Flags, rule: str) -> None:
    if not valid.all():
        raise ValueError(f"{name} must be {rule}, not {values[~valid].flat[0]:g}")


def _positive(name: str, value: ArrayLike) -> Reals:
    values = finite_reals(name, value)
    _require(name, values, values > 0, "positive")
    return values


def _non_negative(name: str, value: ArrayLike) -> Reals:
    values = finite_reals(name, value)
    _require(name, values, values >= 0, "zero or positive")
    return values


def _square_root(covariance: Complexes) -> Complexes:
    """The Hermitian square root of each matrix in a stack, which must be a valid covariance."""
    scale = np.abs(covariance).max(axis=(-2, -1))
    asymmetry = np.abs(covariance - covariance.conj().mT).max(axis=(-2, -1))
    if (asymmetry > _ROUNDING * scale).any():
        raise ValueError("error covariance is not Hermitian")
    values, vectors = np.linalg.eigh((covariance + covariance.conj().mT) / 2)
    if (values[..., 0] < -_ROUNDING * np.abs(values).max(axis=-1)).any():
        raise ValueError(
            f"error covariance is not positive semidefinite: it has eigenvalue {values.min():.3g}"
        )
    # A null direction is known only to rounding, and a beam must not stake its promise on it.
    values = np.maximum(np.abs(values), 1e-14 * values[..., -1:])
    root: Complexes = (vectors * np.sqrt(values)[..., None, :]) @ vectors.conj().mT
    return root


class GaussianError:
    """Circular Gaussian errors: the true row of `H` is the given row plus ``d ~ CN(0, C)``.

    Args:
        covariance: ``C = E[outer(d, d.conj())]``, as a variance for each entry of `H`, one
            variance per user, an (antennas, antennas) matrix, or one matrix per user.
            Singular and zero covariances are valid.

    Attributes:
        covariance: The argument, as an array of 0 to 3 dimensions.
        variance: The variances, if errors are white (multiples of the identity too); else None.
        root: The Hermitian square roots of the matrices, if errors are not white; else None.
    """

    def __init__(self, covariance: ArrayLike) -> None:
        array = finite_complexes("error covariance", covariance)
        self.covariance: Reals | Complexes
        self.variance: Reals | None = None
        self.root: Complexes | None = None
        if array.ndim < 2:
            self.covariance = self.variance = _non_negative("error variance", array)
            return
        if array.ndim > 3 or array.shape[-1] != array.shape[-2] or array.size == 0:
            raise ValueError(
                "error covariance must have shape (antennas, antennas) or "
                f"(users, antennas, antennas), not {array.shape}"
            )
        array.flags.writeable = False
        self.covariance = array
        corner = array[..., :1, :1].real
        if (corner >= 0).all() and (array == corner * np.eye(array.shape[-1])).all():
            self.variance = corner[..., 0, 0]
        else:
            self.root = _square_root(array)

    def __repr__(self) -> str:
        return f"GaussianError({self.covariance.tolist()})"


class BoundedError:
    """Independent zero-mean errors in the real and imaginary part of every entry of `H`.

    Args:
        half_width: Each part lies within ±`half_width`. One value, or one per user.
        variance: Of each part; the default is the uniform distribution's, ``half_width² / 3``.
    """

    def __init__(self, half_width: ArrayLike, variance: ArrayLike | None = None) -> None:
        self.half_width = _non_negative("error half_width", half_width)
        largest = self.half_width**2
        self.variance = _non_negative(
            "error variance", largest / 3 if variance is None else variance
        )
        if len({largest.size, self.variance.size} - {1}) > 1:
            raise ValueError("error half_width and variance have different numbers of users")
        if (self.variance > largest * (1 + _ROUNDING)).any():
            raise ValueError("error variance cannot exceed half_width²")

    def __repr__(self) -> str:
        return f"BoundedError({self.half_width.tolist()}, {self.variance.tolist()})"


@dataclass(frozen=True, eq=False, init=False)
class Spec:
    """The promise to keep: ``P(SINR < sinr_db) ≤ outage`` for each user.

    `dataclasses.replace` makes a changed copy. Powers are linear, in the caller's units.

    Args:
        sinr_db: The SINR target. One value or one per user, as are the next two.
        outage: The largest allowed probability of missing the target, in (0, 1].
        noise_power: At the receiver, in the units of ``|H @ W|²``.
        error: How the true channel differs from `H`. None asks a `Controller` to learn it.
        max_power: A limit on the total transmit power.
        max_antenna_power: A limit on each antenna's power. One value or one per antenna.
        priority: Whom a `Controller` admits first when it cannot serve everyone; higher wins.
    """

    sinr_db: Reals
    outage: Reals
    noise_power: Reals
    error: GaussianError | BoundedError | None
    max_power: float | None
    max_antenna_power: Reals | None
    priority: Reals

    def __init__(
        self,
        sinr_db: ArrayLike,
        outage: ArrayLike,
        noise_power: ArrayLike,
        error: GaussianError | BoundedError | None = None,
        max_power: float | None = None,
        max_antenna_power: ArrayLike | None = None,
        priority: ArrayLike = 1.0,
    ) -> None:
        sinr_db = finite_reals("sinr_db", sinr_db)
        _require("sinr_db", sinr_db, np.abs(sinr_db) <= 100, "between -100 and 100")
        outage = finite_reals("outage", outage)
        _require("outage", outage, (outage > 0) & (outage <= 1), "in (0, 1]")
        if not isinstance(error, GaussianError | BoundedError | None):
            raise ValueError(f"error must be a GaussianError or a BoundedError, not {error!r}")
        if max_power is not None:
            total = _positive("max_power", max_power)
            if total.size > 1:
                raise ValueError("max_power must be one number; see also max_antenna_power")
            max_power = total.item()
        if max_antenna_power is not None:
            max_antenna_power = _positive("max_antenna_power", max_antenna_power)
        vars(self).update(
            sinr_db=sinr_db,
            outage=outage,
            noise_power=_positive("noise_power", noise_power),
            error=error,
            max_power=max_power,
            max_antenna_power=max_antenna_power,
            priority=_positive("priority", priority),
        )
