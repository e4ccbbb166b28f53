"""From CSI as measured to the band at the time when its beams are used, for all users."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.forecast.ageing import Ageing, Window
from safebeam.forecast.present import Present, Statement
from safebeam.forecast.scatter import white, widened
from safebeam.forecast.shortcut import Haste, shortcut
from safebeam.forecast.stream import Stream
from safebeam.forecast.verdict import (
    Verdict,
    across_subbands,
    by_bound,
    by_track,
    normal_deviations,
)
from safebeam.numerics.arrays import Complexes, Flags
from safebeam.solution import Reason

_BLIND = 2.0  # the back-off of best effort for a user whose error is not known
_BRIEF = 1.7  # the back-off up to which a bound on a fast channel beats ignoring time


class Forecast(NamedTuple):
    band: Band  # with the back-offs that its errors call for
    eligible: Flags  # (subbands, users) where a promise may be made
    reasons: list[Reason]  # why not, for each user; empty if the users were not followed
    clarity: list[float]  # for each user, as in `audit.Promise`


class Forecaster:
    """It keeps no user's state: that is in each one's `Stream`.

    Args:
        width: As a `Controller`'s `subband_width`.
        for_rate: Whether a user that can hardly be predicted may still be promised a low rate.
    """

    def __init__(self, ageing: Ageing, width: float, for_rate: bool = False) -> None:
        self.haste = Haste()
        self._doppler_hz, self._width, self._for_rate = ageing.doppler_hz, width, for_rate
        self._edge_hz = ageing.doppler_hz if ageing.model == "jakes" else None

    def new_stream(self, num_subbands: int, num_antennas: int) -> Stream:
        return Stream(num_subbands, num_antennas, self._edge_hz)

    def shortcut(self, H: Complexes, statement: Statement, window: Window) -> Band | None:
        """In place of `observe` and `forecast`, if time is short and a bound will do."""
        able = statement.stated and not (self._width and len(H) > 1)
        if not (self.haste.hurried and able) or self._edge_hz is None:
            return None
        return shortcut(H, statement, window, self._edge_hz)

    def observe(
        self, H: Complexes, statement: Statement, window: Window | None, streams: Sequence[Stream]
    ) -> list[float | None]:
        """Take in the rows that are new. Return the time of each that is also to be trusted."""
        if window is None and statement.stated:
            return [None] * len(streams)
        for stream in streams:
            stream.track.hurry(self.haste.hurried)
        rows = np.ascontiguousarray(H.swapaxes(0, 1))
        noises = statement.variances.tolist() if statement.raw else [None] * len(streams)
        times = [None] * len(streams) if window is None else window.csi_times_ms
        return list(map(Stream.observe, streams, rows, times, noises))

    def forecast(
        self, H: Complexes, statement: Statement, window: Window | None, streams: Sequence[Stream]
    ) -> Forecast:
        """For the `window`, or for the time of `H` itself."""
        num_subbands, num_users, n = H.shape
        now = Present(H, statement, window, streams)
        means, eligible = np.empty_like(H), np.zeros((num_subbands, num_users), np.bool_)
        errors, backoffs, reasons, clarity = [], [], [], []
        noises = statement.raw_noise.tolist()
        for user, (stream, noise) in enumerate(zip(streams, noises, strict=True)):
            verdict = self._verdict(user, stream, now, eligible[:, user])
            reasons.append(verdict if isinstance(verdict, Reason) else Reason.UNPREDICTABLE)
            if isinstance(verdict, Reason):
                eligible[:, user] = False
                verdict = Verdict(stream.last_believed(H[:, user]), white(0.0, n), _BLIND)
            elif self._width and num_subbands > 1:
                verdict = across_subbands(verdict, eligible[:, user], self._width)
            means[:, user] = verdict.band
            errors.append(verdict.error)
            backoffs.append(verdict.backoff)
            clarity.append(1 - noise / (verdict.error.variances.item(0) + noise) if noise else 1.0)
        band = statement.blank._replace(H=means, sinr=statement.blank.sinr * backoffs)
        return Forecast(widened(band, errors), eligible, reasons, clarity)

    def _verdict(self, user: int, stream: Stream, now: Present, heard: Flags) -> Verdict | Reason:
        """Also marks in `heard` the subbands that it holds for."""
        window, statement = now.window, now.statement
        if (
            window is None
            or (end := window.end_ms + stream.vagueness_ms) <= window.csi_times_ms[user]
        ):
            return now.verdict(user, heard)
        stated, outage = statement.variances.item(user), statement.blank.outage.item(user)
        track = stream.track
        outlook = track.outlook(window.start_ms, end, stated, outage, normal_deviations(outage))
        if track.shaken:
            return Reason.UNPREDICTABLE
        blind = outlook is None or track.between_estimates(window.start_ms, end)
        if blind and statement.stated and self._doppler_hz is not None:
            present = now.verdict(user, heard)
            if not isinstance(present, Reason):
                bounded = by_bound(
                    present, self._doppler_hz, end - window.csi_times_ms[user], outage
                )
                if bounded is not None and (outlook is None or bounded.backoff < _BRIEF):
                    return bounded
        if outlook is None:
            return Reason.LEARNING
        heard[:] = track.heard
        verdict = by_track(outlook, stated, statement.raw, outage, any_luck=self._for_rate)
        return verdict or Reason.UNPREDICTABLE
