"""A user's safety margin: a back-off on its SINR target, so that more of it is never less safe.

Two loops move it. The audit scores each promise on later CSI, and only tightens. With learning,
outage reports settle it where the outage meets the target, which may be below zero. Both count in
standard deviations of the user's SINR, so that they suit a still channel as well as a fast one.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from safebeam.band import Band
from safebeam.forecast.folding import Trust
from safebeam.numerics.arrays import Flags, Reals, finite_reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import inner

AIM = 0.95  # of the allowed outage, for reports; the rest pays for steps without a promise
_REPORT_STEP = 0.1  # deviations for each outage, at a target of 0.1; larger is quicker and rougher
_LOWEST = -3.0  # deviations that reports can take off
_DISCREDIT = 1.0  # deviations that reports can add before a doubtful forecast is given up
_TESTABLE = 0.03  # the rarest target at which reports soon show a wrong forecast
_STRETCH = 1.5  # deviations taken off for a user that would otherwise be refused
_MOST_ROOM, _REFUSALS = 0.4, 30.0  # of the target, given up for refusals; their memory, in outages
_CUSHION = 4.0  # outages' worth of the first credit that is never spent, so short runs stay under
_STEADY = 0.5  # deviations that a report's allowed outages may be worth, lest the loop overshoot

_AUDIT_STEP = 0.2
_AUDIT_AIM = 0.9
_AUDIT_SLACK = 3.0  # times that while reports come, since it sees only some slots of a window
_REPORTED = 64  # steps for which a report counts as recent
_ALARM, _ALARM_FADE = 1.0, 0.7  # deviations added at once by a miss, since misses come in bursts
_AUDIT_FADE = 0.97  # for each step without a promise, which leaves nothing to audit

_LEAST_DB, _MOST_DB = 0.1, 3.0  # of a deviation
_CURVE = 0.02  # dB for each squared deviation, which rescues a model that has no error at all
_HIGHEST_DB = 60.0


def checked_counts(name: str, value: ArrayLike, num_users: int) -> Reals:
    counts = np.atleast_1d(finite_reals(name, value))
    if len(counts) != num_users:
        raise ValueError(f"{name} has {len(counts)} values, but user_ids has {num_users}")
    if (counts < 0).any():
        raise ValueError(f"{name} must be zero or positive, not {counts.min():g}")
    return counts


class Margin:
    """One user's two loops.

    Attributes:
        target: The user's outage target.
        debt: Reported outages beyond those allowed. Credit is capped, which only raises it.
    """

    def __init__(self) -> None:
        self.target = 0.1
        self.debt, self._cushion = 0.0, _CUSHION
        self._rate = self._audited = self._alarm = self._refused = 0.0
        self._since_report, self.discredited = _REPORTED, False

    @property
    def deviations(self) -> float:
        return self._audited + self._alarm + self._rate * self.debt

    @property
    def steered(self) -> bool:
        """Whether reports are coming."""
        return self._since_report < _REPORTED

    @property
    def trust(self) -> Trust:
        """None once they have shown a wrong model."""
        if not self.steered or self.discredited:
            return Trust.NONE
        return Trust.SOON if self.target >= _TESTABLE else Trust.SLOWLY

    def factor(self, deviation_db: float, stretched: bool = False) -> float:
        """On the SINR target. A `stretched` one risks an outage where a refusal would ensure it."""
        deviations = self.deviations - _STRETCH * stretched
        decibels = deviations * (deviation_db + _CURVE * max(deviations, 0))
        return float(10 ** (min(decibels, _HIGHEST_DB) / 10))

    def report(self, promised: float, outages: float) -> None:
        # Rare refusals are outages too, so the promised slots make room for them.
        room = min(self._refused, _MOST_ROOM * self.target) if self._refused < self.target else 0.0
        allowed = (AIM * self.target - room) * promised
        step = _REPORT_STEP * (0.1 / self.target) ** 0.25
        if promised:
            # A long report slows the loop at once, and short ones speed it up again by degrees.
            rate = step / max(1.0, step * allowed / _STEADY)
            self._rate = min(rate, 1.1 * self._rate or rate)
            floor = (_LOWEST - self._audited) / self._rate
            saved = min(max(allowed - outages - max(self.debt, 0.0), 0.0), self._cushion)
            self._cushion -= saved
            self.debt, self._since_report = max(self.debt + outages - allowed + saved, floor), 0
            self.discredited |= self._rate * self.debt > _DISCREDIT

    def audit(self, missed: float, expected: float, weight: float) -> None:
        """A share `missed` of some promises failed on later CSI, where `expected` would be fair."""
        aim = expected * (_AUDIT_SLACK if self.steered else _AUDIT_AIM)
        step = _AUDIT_STEP * min(math.sqrt(0.1 / self.target), 3.0)
        self._audited = max(self._audited + weight * step * (missed - aim), 0.0)
        self._alarm = max(self._alarm, _ALARM * (missed - _AUDIT_SLACK * expected * (missed < 1)))

    def step(self, served: float) -> None:
        """Count a step that `served` this share of the band.

        A user without a promise gets no news, so a raised margin must fall by itself.
        """
        self._since_report += 1
        self._alarm *= _ALARM_FADE * (self._alarm > 0.01)
        if self._rate:
            self._refused += (1 - served - self._refused) * self.target / _REFUSALS
        if not served:
            self._audited *= _AUDIT_FADE
            self.debt -= min(max(self.debt, 0.0), (1 - AIM) * self.target)


def backed_off(band: Band, margins: Sequence[Margin]) -> Band:
    """`band` with each user's margin on its targets. Margins learn their outage targets here."""
    for margin, target in zip(margins, band.outage.tolist(), strict=True):
        margin.target = target
    if not any(margin.deviations for margin in margins):
        return band
    factors = map(Margin.factor, margins, deviations_db(band).tolist())
    return band._replace(sinr=band.sinr * list(factors))


def stretched(band: Band, margins: Sequence[Margin], refused: Flags) -> Band:
    """`band`, which is `backed_off`, with less margin for those of the `refused` who may have it.

    Only reports allow this, since they count what it costs.
    """
    refused = refused & [margin.trust is not Trust.NONE for margin in margins]
    if not refused.any():
        return band
    pairs = zip(margins, deviations_db(band).tolist(), strict=True)
    ratios = [margin.factor(each, stretched=True) / margin.factor(each) for margin, each in pairs]
    return band._replace(sinr=np.where(refused, band.sinr * ratios, band.sinr))


@kernel
def deviations_db(band: Band) -> Reals:
    """Roughly each user's standard deviation of SINR: from its signal, and from what leaks in."""
    num_subbands, num_users, n = band.H.shape
    deviations, stride = np.empty(num_users), 1 + num_subbands // 16
    for i in range(num_users):
        power = count = coloured = 0.0
        for s in range(0, num_subbands, stride):
            power, count = power + inner(band.H[s, i], band.H[s, i]).real, count + 1
        for mode in band.modes[i]:
            coloured += inner(mode, mode).real
        level = 2 * band.unit_variance[i] * band.spread[i] ** 2
        along = level + coloured / min(max(len(band.modes[i]), 1), 3)
        signal = power / count + along + 1e-300
        leak = band.sinr[0, i] * math.sqrt(num_users - 1) * (level + coloured / n) / signal
        deviation = 10 / math.log(10) * math.sqrt(2 * along / signal + leak**2)
        deviations[i] = min(max(deviation, _LEAST_DB), _MOST_DB) if deviation >= 0 else _MOST_DB
    return deviations
