"""Users' channels at the time of their estimates, for steps that need no prediction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.forecast.ageing import Window
from safebeam.forecast.scatter import Scatter, white
from safebeam.forecast.snapshot import Snapshot, fits, snapshot
from safebeam.forecast.stream import Stream
from safebeam.forecast.verdict import Verdict
from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.solution import Reason

_MOSTLY = 0.9  # of a band's rows, which a learned covariance must fit to be used at all


class Statement(NamedTuple):
    """What the spec says of the estimates."""

    blank: Band  # with the stated error, unless that is measurement noise
    variances: Reals  # (users,) of an entry; zeros if nothing is stated
    stated: bool
    raw: bool  # whether they are the truth plus noise
    raw_noise: Reals  # (users,) the `variances` if so, and else zeros


class Present:
    """Every user's channel at the time of its estimate, worked out only if some user needs it.

    Whatever the spec says, the estimates are treated as raw, which is the safer reading.
    """

    def __init__(
        self, H: Complexes, statement: Statement, window: Window | None, streams: Sequence[Stream]
    ) -> None:
        self.window, self.statement = window, statement
        self._H, self._streams = H, streams
        self._snapshot: Snapshot | None = None
        self._measured: list[Scatter | None] = []

    def verdict(self, user: int, heard: Flags) -> Verdict | Reason:
        statement = self.statement
        if self._snapshot is None:
            self._snapshot = self._work_out()
        H, errors, usable = self._snapshot
        heard[:] = usable[:, user]
        if statement.stated:
            error = errors[user] if statement.raw else white(0.0, H.shape[2])
            return Verdict(H[:, user], error, 1.0)
        measured = self._measured[user]
        if self._streams[user].track.shaken:
            return Reason.UNPREDICTABLE
        return Reason.LEARNING if measured is None else Verdict(H[:, user], measured, 1.0)

    def _work_out(self) -> Snapshot:
        H, statement, streams = self._H, self.statement, self._streams
        if self.window is not None:
            rows = zip(streams, H.swapaxes(0, 1), strict=True)
            H = np.stack([stream.current(own, self.window) for stream, own in rows], axis=1)
        noise, nothing = statement.variances, [None] * len(streams)
        if not statement.stated:
            # Noise and motion cannot be told apart in less than one interval, so both count.
            outages = statement.blank.outage.tolist()
            steps = [
                stream.one_step(outage) for stream, outage in zip(streams, outages, strict=True)
            ]
            self._measured = [step and step[0] for step in steps]
            noise = np.array([step[1] if step else 0.0 for step in steps])
        if not statement.raw:
            return snapshot(H, noise, nothing)
        priors, fitting = [], np.ones(H.shape[:2], np.bool_)
        for user, (stream, variance) in enumerate(zip(streams, noise.tolist(), strict=True)):
            learner = stream.learner
            fit = fits(H[:, user], variance, learner.prior)
            priors.append(learner.prior if fit.mean() > _MOSTLY else None)
            fitting[:, user] = fit | (priors[-1] is None)
            learner.note(H[:, user], variance)
        found = snapshot(H, noise, priors)
        return found._replace(usable=found.usable & fitting)
