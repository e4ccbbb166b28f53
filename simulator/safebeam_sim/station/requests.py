"""What a scenario asks of the controller, in the protocol's terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.spec import BoundedError, GaussianError, MeasurementNoise, Spec
from safebeam_protocol import CellSpec, Hello, limits
from safebeam_sim.scenario import Scenario

_NOT_PER_USER = ("max_power", "max_antenna_power")


def hello(scenario: Scenario, spec: CellSpec) -> Hello:
    control = scenario.controller
    simulated = scenario.trace.file is None
    known = scenario.ages and simulated and control.ageing == "known"
    model = "gauss-markov" if scenario.channel.fading == "gauss-markov" else "jakes"
    return Hello(
        cell="safebeam-sim",
        spec=spec,
        method=scenario.method,
        engine=control.engine,
        sizes=((scenario.users, scenario.antennas, *scenario.band_shape),),
        overload=control.overload,
        learning=control.learning,
        ageing=model if scenario.ages else None,
        doppler_hz=max(scenario.channel.dopplers_hz) if known else None,
        objective="rate" if scenario.for_rate else None,
        subband_width=1.0 if scenario.band.subcarriers > 1 else None,
        precision="single" if control.precision == "single" else None,
        coherent=control.coherent if scenario.ages else None,
        max_layers=control.max_layers,
        mcs_table=control.mcs_table,
    )


class Sounder:
    """Cuts the cell's estimate into soundings, each of as many whole terminals as fit a frame."""

    def __init__(self, scenario: Scenario, spec: CellSpec) -> None:
        self._rows, self._noise = scenario.terminal_antennas, spec.measurement_noise
        most = min(
            limits.MAX_USERS,
            limits.MAX_COEFFICIENTS // scenario.antennas,
            limits.MAX_BAND_PROMISES // scenario.subbands,
            limits.MAX_BAND_COEFFICIENTS // (scenario.subbands * scenario.antennas),
        )
        self._most = most - most % self._rows or most

    def split(
        self, H: Complexes, sounded: Flags, present: tuple[int, ...]
    ) -> Iterator[dict[str, Any]]:
        """The fields of a `Sounding`, for those whose turn it is. Whole rows need no mask."""
        heard = np.ravel(sounded.any(axis=(*range(sounded.ndim - 2), -1))).tolist()
        users, noise = [user for user in present if heard[user]], self._noise
        for first in range(0, len(users), self._most):
            rows = users[first : first + self._most]
            mask, terminals = sounded[..., rows, :], tuple(row // self._rows for row in rows)
            yield {
                "H": H[..., rows, :],
                "user_ids": tuple(rows),
                "measurement_noise": noise[rows] if isinstance(noise, np.ndarray) else None,
                "sounded": None if mask.all() else mask,
                "terminal_ids": terminals if self._rows > 1 else None,
            }


def cell_spec(spec: Spec) -> CellSpec:
    """`spec` as a message, with one value wherever all users share it."""
    error: dict[str, Any] = {}
    if isinstance(spec.error, BoundedError):
        error["error_half_width"] = _shared(spec.error.half_width)
    if isinstance(spec.error, MeasurementNoise):
        error["measurement_noise"] = _shared(spec.error.variance)
    elif isinstance(spec.error, GaussianError) and spec.error.variance is None:
        error["error_covariance"] = spec.error.covariance
    elif spec.error is not None and spec.error.variance is not None:
        error["error_variance"] = _shared(spec.error.variance)
    return CellSpec(
        _shared(spec.sinr_db),
        _shared(spec.outage),
        _shared(spec.noise_power),
        max_power=spec.max_power,
        max_antenna_power=spec.max_antenna_power,
        priority=_shared(spec.priority),
        **error,
    )


def for_users(spec: CellSpec, users: tuple[int, ...]) -> CellSpec | None:
    """`spec` with only the rows of `users`, or None if it is the same for everyone."""
    rows: dict[str, Any] = {
        name: values[list(users)]
        for name, values in spec._asdict().items()
        if isinstance(values, np.ndarray) and name not in _NOT_PER_USER
    }
    return spec._replace(**rows) if rows else None


def _shared(values: Reals) -> Reals | float:
    first = float(values.flat[0])
    return first if (values == first).all() else values
