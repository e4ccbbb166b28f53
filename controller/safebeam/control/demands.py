"""A spec spelled out for one size, and made-up bands on which to compile and time the rungs."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safebeam.band import Band, band_of
from safebeam.forecast.present import Statement
from safebeam.numerics.arrays import Flags, Reals, one_each
from safebeam.problem import template
from safebeam.spec import GaussianError, MeasurementNoise, Spec

Size = tuple[int, int, int]  # subbands, users and antennas


class Demands(NamedTuple):
    statement: Statement
    complete: Band | None  # with the error of `H` when it was measured, if the spec gives all of it
    sinr_db: Reals  # (subbands, users)
    rate: Reals  # (users,) at that SINR
    priority: Reals  # the highest is 1
    everyone: Flags  # (subbands, users)


def spell_out(spec: Spec, size: Size) -> Demands:
    num_subbands, num_users, num_antennas = size
    zeros, error = np.broadcast_to(np.complex128(0), size), spec.error
    raw = isinstance(error, MeasurementNoise)
    learned = error is None or (isinstance(error, MeasurementNoise) and error.channel is None)
    complete = None if learned else band_of(template(spec, num_users, num_antennas), zeros)
    plain = replace(spec, error=GaussianError(0.0)) if raw or learned else spec
    blank = template(plain, num_users, num_antennas)
    variances = blank.mean_variance
    if isinstance(error, MeasurementNoise):
        variances = one_each("measurement noise", error.variance, num_users)
    statement = Statement(band_of(blank, zeros), variances, error is not None, raw, variances * raw)
    sinr_db = np.tile(one_each("sinr_db", spec.sinr_db, num_users), (num_subbands, 1))
    rate = np.log2(1 + blank.sinr)
    sinr_db.flags.writeable = rate.flags.writeable = False  # every decision shares them
    priority = one_each("priority", spec.priority, num_users)
    everyone = np.ones((num_subbands, num_users), np.bool_)
    return Demands(statement, complete, sinr_db, rate, priority / priority.max(), everyone)


def samples(blank: Band) -> list[Band]:
    """Feasible bands like `blank`: for all its users, and then for fewer."""
    num_subbands, num_users, n = blank.H.shape
    stray = np.random.default_rng(0).normal(size=(num_users, n, 2)) @ [1, 1j]
    H = np.eye(num_users, n) + 0.3 / math.sqrt(max(n, 9)) * stray
    caps = np.full(n, blank.max_antenna_power.max())
    noise = min(1.0, 1e-3 * min(blank.max_power, caps[0]) / blank.sinr.size)
    rank = blank.modes.shape[1]
    return [
        blank._replace(
            H=np.tile(H[:count].astype(np.complex128), (num_subbands, 1, 1)),
            sinr=np.full((num_subbands, count), 2.0 if num_users <= n else 0.1 / num_users),
            outage=blank.outage[:count],
            noise=np.full(count, noise),
            spread=np.full(count, 0.0 if rank else 0.01),
            modes=np.tile(0.01 * np.eye(rank, n, dtype=np.complex128), (count, 1, 1)),
            unit_variance=blank.unit_variance[:count],
            max_antenna_power=caps,
        )
        for count in dict.fromkeys(
            max(1, size) for size in (num_users, num_users - 1, num_users // 2)
        )
    ]
