"""A spec spelled out for one size."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safebeam.band import Band, band_of
from safebeam.control.request import Policy
from safebeam.forecast.ageing import Ageing
from safebeam.forecast.predict.part import Statement
from safebeam.numerics.arrays import Indices, Reals, one_each
from safebeam.problem import template
from safebeam.spec import ErrorModel, GaussianError, MeasurementNoise, Spec

Size = tuple[int, int, int]  # subbands, users and antennas


class Demands(NamedTuple):
    stated: Band  # that the spec poses, with its error unless that is raw noise; `H` is zeros
    whole: Band | None  # with all of the error of `H` when it was measured, if the spec gives that
    policy: Policy
    statement: Statement
    sinr_db: Reals  # (subbands, users) the targets. Every decision shares it

    def for_rows(self, rows: Indices) -> "Demands":
        band, policy, statement = self.stated, self.policy, self.statement
        stated = band._replace(
            sinr=band.sinr.take(rows, 1),
            outage=band.outage[rows],
            noise=band.noise[rows],
            spread=band.spread[rows],
            modes=band.modes.take(rows, 0),
            unit_variance=band.unit_variance[rows],
        )
        return Demands(
            stated,
            None,
            Policy(*policy[:2], policy.priority[rows], policy.raw_noise[rows]),
            Statement(stated.outage, statement.variances[rows], *statement[2:]),
            self.sinr_db.take(rows, 1),
        )


def raw_noise(error: ErrorModel | None, num_users: int) -> Reals:
    """NaN unless the `error` is that."""
    if isinstance(error, MeasurementNoise):
        return one_each("measurement noise", error.variance, num_users)
    return np.zeros(num_users) + math.nan


def demands_of(spec: Spec, size: Size, ageing: Ageing, for_rate: bool, width: float) -> Demands:
    (num_subbands, num_users, n), error = size, spec.error
    zeros, raw = np.zeros(size, np.complex128), isinstance(error, MeasurementNoise)
    learned = error is None or (isinstance(error, MeasurementNoise) and error.channel is None)
    plain = replace(spec, error=GaussianError(0.0)) if raw or learned else spec
    blank, priority = template(plain, num_users, n), one_each("priority", spec.priority, num_users)
    policy = Policy(for_rate, float(width), priority / priority.max(), raw_noise(error, num_users))
    statement = Statement(
        blank.outage,
        policy.raw_noise if raw else blank.mean_variance,
        error is not None,
        raw,
        math.nan if ageing.doppler_hz is None else float(ageing.doppler_hz),
        for_rate,
    )
    sinr_db = np.tile(one_each("sinr_db", spec.sinr_db, num_users), (num_subbands, 1))
    sinr_db.flags.writeable = False
    whole = None if learned else band_of(template(spec, num_users, n), zeros)
    return Demands(band_of(blank, zeros), whole, policy, statement, sinr_db)
