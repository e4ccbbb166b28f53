"""One design problem: a channel, and a spec spelled out for each of its users."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safebeam.numerics.arrays import Complexes, Indices, Reals, matrix, one_each
from safebeam.spec import BoundedError, Spec


class Problem(NamedTuple):
    """Everything that engines and the verifier need, in the caller's units and conventions.

    User i's true channel row is ``H[i] + spread[i] * root[i] @ e``. For Gaussian errors
    ``e ~ CN(0, I)``; for bounded errors each real component of ``e`` lies in [-1, 1].

    Arrays are C-ordered, writable and never changed, so that one compiled kernel fits them all.
    `_replace` makes a changed copy.
    """

    H: Complexes  # (users, antennas)
    sinr: Reals  # (users,) linear targets
    outage: Reals  # (users,)
    noise: Reals  # (users,)
    spread: Reals  # (users,)
    root: Complexes  # (users, antennas, antennas), or (users, 0, 0) for the identity
    bounded: bool
    unit_variance: Reals  # (users,) of each real component of e
    max_power: float  # infinite without a limit
    max_antenna_power: Reals  # (antennas,) infinite without a limit

    @property
    def white(self) -> bool:
        return self.root.size == 0

    def subset(self, users: Indices) -> "Problem":
        """The problem of serving only `users`."""
        return self._replace(
            H=self.H[users],
            sinr=self.sinr[users],
            outage=self.outage[users],
            noise=self.noise[users],
            spread=self.spread[users],
            root=self.root[users],
            unit_variance=self.unit_variance[users],
        )


def pose(H: ArrayLike, spec: Spec) -> Problem:
    """Check `H` against `spec`, and join them."""
    channel = matrix("H", H, "users, antennas")
    return Problem(channel, *template(spec, *channel.shape)[1:])


def template(spec: Spec, num_users: int, num_antennas: int) -> Problem:
    """The problem that `spec` poses at this size, with a channel of zeros."""
    if not isinstance(spec, Spec):
        raise ValueError(f"spec must be a Spec, not {spec!r}")
    return _template(spec, num_users, num_antennas)


@lru_cache(maxsize=64)
def _template(spec: Spec, num_users: int, num_antennas: int) -> Problem:
    error = spec.error
    if error is None:
        raise ValueError("error is missing from the spec; only a Controller can learn it")
    root = np.zeros((num_users, 0, 0), np.complex128)
    unit_variance = np.full(num_users, 0.5)
    if isinstance(error, BoundedError):
        spread = one_each("error half_width", error.half_width, num_users)
        variance = one_each("error variance", error.variance, num_users)
        np.divide(variance, spread**2, out=unit_variance, where=spread > 0)
        unit_variance = np.minimum(unit_variance, 1.0)
    else:
        shape = (num_users, num_antennas, num_antennas)
        given = error.covariance.shape
        if len(given) > 1 and given not in (shape, shape[1:], (1, *shape[1:])):
            raise ValueError(
                f"error covariance has shape {given}, "
                f"but H has {num_users} users and {num_antennas} antennas"
            )
        if error.variance is not None:
            spread = np.sqrt(one_each("error variance", error.variance, num_users))
        else:
            spread, root = np.ones(num_users), np.full(shape, error.root)
    caps = np.array(math.inf) if spec.max_antenna_power is None else spec.max_antenna_power
    return Problem(
        H=np.zeros((num_users, num_antennas), np.complex128),
        sinr=10 ** (one_each("sinr_db", spec.sinr_db, num_users) / 10),
        outage=one_each("outage", spec.outage, num_users),
        noise=one_each("noise_power", spec.noise_power, num_users),
        spread=spread,
        root=root,
        bounded=isinstance(error, BoundedError),
        unit_variance=unit_variance,
        max_power=math.inf if spec.max_power is None else spec.max_power,
        max_antenna_power=one_each("max_antenna_power", caps, num_antennas, "antennas"),
    )
