"""From CSI as measured to the band at the time when its beams are used, for all users."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.forecast.ageing import Ageing, Window
from safebeam.forecast.scatter import Scatter, white, widened
from safebeam.forecast.snapshot import Snapshot, fits, snapshot
from safebeam.forecast.stream import Stream
from safebeam.forecast.verdict import Verdict, by_bound, by_track
from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.solution import Reason

_MOSTLY = 0.9  # of a band's rows, which a learned covariance must fit to be used at all
_BRIEF = 1.7  # the back-off up to which a bound on a fast channel beats ignoring time


class Statement(NamedTuple):
    """What the spec says of the estimates."""

    blank: Band  # with the stated error, unless that is measurement noise
    variances: Reals  # (users,) of an entry; zeros if nothing is stated
    stated: bool
    raw: bool  # whether they are the truth plus noise


class Forecast(NamedTuple):
    band: Band  # with the back-offs that its errors call for
    eligible: Flags  # (subbands, users) where a promise may be made
    reasons: list[Reason]  # why not, for each user
    clarity: list[float]  # for each user, as in `audit.Promise`


class Forecaster:
    """It keeps no user's state: that is in each one's `Stream`.

    Args:
        width: As a `Controller`'s `subband_width`.
        for_rate: Whether a user that can hardly be predicted may still be promised a low rate.
    """

    def __init__(self, ageing: Ageing, width: float, for_rate: bool = False) -> None:
        self._for_rate = for_rate
        self._doppler_hz, self._width = ageing.doppler_hz, width
        self._edge_hz = ageing.doppler_hz if ageing.model == "jakes" else None

    def new_stream(self, num_subbands: int, num_antennas: int) -> Stream:
        return Stream(num_subbands, num_antennas, self._edge_hz)

    def observe(
        self, H: Complexes, statement: Statement, window: Window | None, streams: Sequence[Stream]
    ) -> list[float | None]:
        """Take in the rows that are new. Return the time of each that is also to be trusted."""
        if window is None and statement.stated:
            return [None] * len(streams)
        rows = np.ascontiguousarray(H.swapaxes(0, 1))
        noises = statement.variances.tolist() if statement.raw else [None] * len(streams)
        times = [None] * len(streams) if window is None else window.csi_times_ms
        return list(map(Stream.observe, streams, rows, times, noises))

    def forecast(
        self, H: Complexes, statement: Statement, window: Window | None, streams: Sequence[Stream]
    ) -> Forecast:
        """For the `window`, or for the time of `H` itself."""
        num_subbands, num_users, n = H.shape
        now = _Present(H, statement, window, streams)
        means, eligible = np.zeros_like(H), np.zeros((num_subbands, num_users), np.bool_)
        errors, backoffs, reasons, clarity = [], [], [], []
        stated = zip(statement.variances.tolist(), statement.blank.outage.tolist(), strict=True)
        for user, (stream, (variance, outage)) in enumerate(zip(streams, stated, strict=True)):
            verdict = self._verdict(user, stream, now, variance, outage, eligible[:, user])
            reasons.append(verdict if isinstance(verdict, Reason) else Reason.UNPREDICTABLE)
            if isinstance(verdict, Reason):
                eligible[:, user] = False
                verdict = Verdict(stream.last_believed(H[:, user]), white(0.0, n), 1.0)
            elif self._width and num_subbands > 1:
                verdict = _across_subbands(verdict, eligible[:, user], self._width)
            means[:, user] = verdict.band
            errors.append(verdict.error)
            backoffs.append(verdict.backoff)
            own = verdict.error.variances.item(0)
            clarity.append(own / (own + variance) if statement.raw and variance else 1.0)
        band = statement.blank._replace(H=means, sinr=statement.blank.sinr * backoffs)
        return Forecast(widened(band, errors), eligible, reasons, clarity)

    def _verdict(
        self, user: int, stream: Stream, now: "_Present", stated: float, outage: float, heard: Flags
    ) -> Verdict | Reason:
        """Also marks in `heard` the subbands that it holds for."""
        window, statement, deviations = now.window, now.statement, normal_deviations(outage)
        end = None if window is None else window.end_ms + stream.vagueness_ms
        if window is None or end is None or end <= window.csi_times_ms[user]:
            return now.verdict(user, heard)
        track = stream.track
        outlook = track.outlook(window.start_ms, end, stated, outage, deviations)
        if track.shaken:
            return Reason.UNPREDICTABLE
        blind = track.between_estimates(window.start_ms, end)
        if (outlook is None or blind) and statement.stated and self._doppler_hz is not None:
            present = now.verdict(user, heard)
            lead = end - window.csi_times_ms[user]
            if not isinstance(present, Reason):
                held = by_bound(present, self._doppler_hz, lead, deviations)
                if held is not None and (outlook is None or held.backoff < _BRIEF):
                    return held
        if outlook is None:
            return Reason.LEARNING
        heard[:] = track.heard
        verdict = by_track(outlook, stated, statement.raw, outage, any_luck=self._for_rate)
        return verdict or Reason.UNPREDICTABLE


class _Present:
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


@lru_cache(maxsize=256)
def normal_deviations(outage: float) -> float:
    """How many standard deviations below its mean a Gaussian has this quantile."""
    return -NormalDist().inv_cdf(min(outage, 0.999))


def _across_subbands(verdict: Verdict, heard: Flags, width: float) -> Verdict:
    """Widen the error by the change from a subband's middle to its edge, as neighbours show it."""
    band, (space, variances, negligible), backoff = verdict
    pairs = np.flatnonzero(heard[1:] & heard[:-1])
    pairs = pairs[:: len(pairs) // 32 + 1]
    lower, upper = band[pairs], band[pairs + 1]
    turns = np.exp(-1j * np.angle(np.vecdot(lower, upper)))
    steps = (upper * turns[:, None] - lower) @ space.conj().T
    # Turning hid half of the change along the channel, which in a narrow one is half of it all.
    change = width**2 / 4 * 1.5 * np.vecdot(steps.T, steps.T).real / max(len(pairs), 1)
    luck = 1 + change.max() * len(band) / max(np.vdot(band, band).real, 1e-300)
    return Verdict(band, Scatter(space, variances + change, negligible), backoff * luck)


def chores(streams: Sequence[Stream]) -> Iterator[None]:
    """This step's share of refitting, a stage at a time. It may be cut short after any of them."""
    tracks = [track for stream in streams if (track := stream.started) is not None]
    share = math.ceil(sum(track.pace for track in tracks))
    for track in sorted(tracks, key=lambda track: -track.overdue):
        while share and track.chore():
            share -= 1
            yield
