"""A spec spelled out for one size, with the memory for decisions of that size."""

import math
from dataclasses import replace

import numpy as np

from safebeam.band import Band, band_of
from safebeam.control.request import Policy, Request, new_request, pose
from safebeam.forecast.ageing import Ageing
from safebeam.forecast.predict.outlook import Outlook, Statement, new_outlook
from safebeam.forecast.state import Users
from safebeam.numerics.arena import arena
from safebeam.numerics.arrays import Complexes, Indices, Reals, one_each
from safebeam.problem import expected_channels, template
from safebeam.spec import GaussianError, MeasurementNoise, Spec

Size = tuple[int, int, int]  # subbands, users and antennas


def raw_noise(spec: Spec, num_users: int) -> Reals:
    """NaN unless the spec states it."""
    if isinstance(spec.error, MeasurementNoise):
        return one_each("measurement noise", spec.error.variance, num_users)
    return np.zeros(num_users) + math.nan


class Demands:
    """
    Attributes:
        stated: The band of zeros that the spec poses, with its error unless that is raw noise.
        complete: Whether the spec gives all of the error of `H` when it was measured.
        outlook: Memory for a forecast.
        sinr_db: The targets, (subbands, users). Every decision shares it.
    """

    def __init__(
        self, spec: Spec, size: Size, ageing: Ageing, for_rate: bool, width: float
    ) -> None:
        num_subbands, num_users, n = self._size = size
        zeros, error = np.zeros(size, np.complex128), spec.error
        raw = isinstance(error, MeasurementNoise)
        learned = error is None or (isinstance(error, MeasurementNoise) and error.channel is None)
        blank = template(
            replace(spec, error=GaussianError(0.0)) if raw or learned else spec, num_users, n
        )
        self._spec, self.stated, self.complete = spec, band_of(blank, zeros), not learned
        self._whole = band_of(blank if learned else template(spec, num_users, n), zeros)
        priority = one_each("priority", spec.priority, num_users)
        self.policy = Policy(
            for_rate, float(width), priority / priority.max(), raw_noise(spec, num_users)
        )
        self.statement = Statement(
            blank.outage,
            self.policy.raw_noise if raw else blank.mean_variance,
            error is not None,
            raw,
            math.nan if ageing.doppler_hz is None else float(ageing.doppler_hz),
            for_rate,
        )
        self.sinr_db = np.tile(one_each("sinr_db", spec.sinr_db, num_users), (num_subbands, 1))
        self.sinr_db.flags.writeable = False
        self.outlook, self._as_given = new_outlook(*size), new_outlook(*size)
        self._requests = [
            new_request(band, self.policy.priority) for band in (self.stated, self._whole)
        ]

    def forecast(self, users: Users, slots: Indices) -> tuple[Request, Outlook]:
        """The request for `outlook`. It holds until the next."""
        outlook, out = self.outlook, self._requests[0]
        return self._posed(users, slots, outlook.mean, outlook, self.stated, out), outlook

    def given(self, users: Users, slots: Indices, H: Complexes) -> tuple[Request, Outlook]:
        """Likewise for `H` as it is, if the spec is `complete`."""
        mean, outlook = expected_channels(H, self._spec), self._as_given
        return self._posed(users, slots, mean, outlook, self._whole, self._requests[1]), outlook

    def _posed(
        self,
        users: Users,
        slots: Indices,
        H: Complexes,
        outlook: Outlook,
        stated: Band,
        out: Request,
    ) -> Request:
        rank = arena.run(pose, self._size, slots, users, H, outlook, stated, self.policy, out)
        band = out.band
        return Request(Band(H, *band[1:5], band.modes[:, :rank].copy(), *band[6:]), *out[1:])
