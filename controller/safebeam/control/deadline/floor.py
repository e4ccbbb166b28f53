"""The first safe answer, for the whole band at once, on the lane engine."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from safebeam.band import Band
from safebeam.control.deadline.latency import Clock, Latency, shape_of
from safebeam.control.overload import DEEPEST_DB, RESOLUTION_DB, Admission, above_error
from safebeam.control.plan import Plan
from safebeam.design.loading.engine import LaneJob, antenna_powers
from safebeam.methods.base import Method
from safebeam.methods.loading import LOADING
from safebeam.numerics.arrays import Flags, Indices, Reals
from safebeam.numerics.lanes import WIDTH

_SHED = 0.7  # of the excess power, shed in one round; designing again saves the rest
_OWED = 1  # rounds of dropping users that run whatever the time, while nobody is served
_SOC_LOAD, _LOADING_LOAD = 0.6, 1.2  # as in `shortlist`, up to which each usually works
_INSIDE = 1 - 1e-9

InTime = Callable[[int], bool]  # whether so many subbands can still be designed


class Floor:
    """`loading` or `soc` for everyone. Where that fails, it drops users or lowers targets."""

    def __init__(self, method: Method, relax: bool, clock: Clock) -> None:
        self.method, self._relax, self._clock = method, relax, clock
        self._latency = Latency()

    def prepare(self, samples: list[Band]) -> None:
        for band in samples:
            for run in range(4):
                self._first_pass(band, np.ones(band.sinr.shape, np.bool_), retried=run < 2)

    def design(self, band: Band, eligible: Flags, weights: Reals, deadline: float) -> Plan | None:
        """None if there is no time."""
        if deadline == math.inf:
            job = LaneJob(band, self.method, eligible.copy())
            job.design()
            return self._settle(job, weights, lambda count: True)
        shape, seconds = shape_of(band), deadline - self._clock()
        fits = self._latency.allows(shape, seconds)
        if not (fits or self._latency.refuse(shape, seconds)):
            return None
        if len(band.H) == 1 and band.white and not self._relax:
            load = _LOADING_LOAD if self.method is LOADING else _SOC_LOAD
            eligible = _shortlisted(band, eligible, weights, load)
        job = self._first_pass(band, eligible, retried=not fits)
        each = self._latency.tail(shape) / (shape[2] + WIDTH)
        return self._settle(job, weights, lambda n: self._clock() + each * (n + WIDTH) < deadline)

    def _first_pass(self, band: Band, eligible: Flags, retried: bool) -> LaneJob:
        began = self._clock()
        job = LaneJob(band, self.method, eligible.copy())
        job.design()
        self._latency.record(shape_of(band), self._clock() - began, retried)
        return job

    def _settle(self, job: LaneJob, weights: Reals, in_time: InTime) -> Plan:
        plan = Plan(job.band, job.beams, self.method.name)
        complete = np.count_nonzero(plan.powers) == np.count_nonzero(job.admitted)
        if not (complete and _excess(job) <= 0):
            finished = _lower(job, plan, in_time) if self._relax else _admit(job, weights, in_time)
            plan.hurried = not finished
            while (excess := _excess(job)) > 0:
                _silence(job, *_costliest(job, weights, excess))
        return plan


def _shortlisted(band: Band, eligible: Flags, weights: Reals, load: float) -> Flags:
    """A lone subband in a hurry starts from users that are likely to fit, which saves rounds."""
    users, problem = eligible[0].nonzero()[0], band.problem()
    if len(users) < 2:
        return eligible
    problem = problem if len(users) == len(weights) else problem.subset(users)
    admission = Admission(problem, users, weights[users], robust=True)
    trial = admission.propose(load, None, None)
    if trial is None or trial is admission.whole:
        return eligible
    chosen = np.zeros_like(eligible)
    chosen[0, trial.users] = True
    return chosen


def _excess(job: LaneJob) -> float:
    """The share of the power that must go for the caps to hold."""
    band, over = job.band, 0.0
    if band.max_power < math.inf:
        over = np.add.reduce(job.beams.powers, axis=None) / band.max_power
    if band.max_antenna_power[0] < math.inf:
        over = max(over, *(antenna_powers(job.beams.W, True)[0] / band.max_antenna_power).tolist())
    return float(1 - _INSIDE / over) if over else -1.0


def _failed(job: LaneJob) -> Indices:
    """A row that is zero or not finite has no blame and no beam, and fails nobody."""
    beams = job.beams
    return np.flatnonzero(~beams.powers.any(axis=1) & beams.blame.any(axis=1))


def _admit(job: LaneJob, weights: Reals, in_time: InTime) -> bool:
    """Drop one user from each subband that fails, and then the costliest while the caps do."""
    for rounds in itertools.count():
        subbands = _failed(job)
        if len(subbands):
            users = np.argmax(np.sqrt(job.beams.blame[subbands]) / weights, axis=1)
            job.admitted[subbands, users] = False
        else:
            excess = _excess(job)
            if excess > 0 and in_time(4 * len(job.admitted)):
                job.meet_caps(together=True)
                if len(_failed(job)):
                    continue
                excess = _excess(job)
            if excess <= 0:
                return True
            subbands, users = _costliest(job, weights, _SHED * excess)
            _silence(job, subbands, users)
            subbands = np.unique(subbands)
        # With no beams at all, the fallback would take as long as another round.
        if not (in_time(len(subbands)) or (rounds < _OWED and not job.beams.powers.any())):
            break
        job.design(subbands)
    return False


def _costliest(job: LaneJob, weights: Reals, share: float) -> tuple[Indices, Indices]:
    """The beams, dearest for their weight first, that together have this `share` of the power."""
    powers = job.beams.powers
    order = np.argsort(-(np.sqrt(powers) / weights), axis=None, kind="stable")
    count = np.searchsorted(np.cumsum(powers.flat[order]), share * powers.sum()) + 1
    subbands, users = np.unravel_index(order[:count], powers.shape)
    return subbands, users


def _silence(job: LaneJob, subbands: Indices, users: Indices) -> None:
    """Taking a beam away only helps the others, so their verified outage stays a bound."""
    W, outage, powers, _ = job.beams
    job.admitted[subbands, users] = False
    W[subbands, :, users], outage[subbands, users], powers[subbands, users] = 0, 1, 0


def _lower(job: LaneJob, plan: Plan, in_time: InTime) -> bool:
    """Bisect, in each subband that fails or is over its part of the caps, on one cut for all users.

    Subbands that need less than an even part leave the rest to the others.
    """
    band, targets = job.band, job.band.sinr
    if not len(_failed(job)) and job.meet_caps(together=True).all() and not len(_failed(job)):
        return True
    job.admitted &= above_error(band.H, band.problem())
    job.design()
    job.band = band._replace(sinr=targets.copy())
    part = _water_level(_usage(job))
    subbands = (_usage(job) > part).nonzero()[0]
    low, high = np.zeros(len(subbands)), np.full(len(subbands), DEEPEST_DB)

    def attempt(lowered_db: Reals) -> Flags:
        job.band.sinr[subbands] = targets[subbands] * 10 ** (-lowered_db[:, None] / 10)
        job.design(subbands)
        return _usage(job)[subbands] <= part

    finished = True
    while len(subbands) and high[0] - low[0] > RESOLUTION_DB:
        if not (finished := in_time(2 * len(subbands))):
            break
        middle = (low + high) / 2
        works = attempt(middle)
        low, high = np.where(works, low, middle), np.where(works, middle, high)
    if len(subbands):
        attempt(high)
        plan.lowered_db = np.zeros(len(targets))
        plan.lowered_db[subbands] = high
    return finished


def _usage(job: LaneJob) -> Reals:
    """Each subband's largest share of any cap; infinite where it has failed."""
    band = job.band
    usage: Reals = np.maximum(
        job.beams.powers.sum(axis=1) / band.max_power,
        (antenna_powers(job.beams.W, False) / band.max_antenna_power).max(axis=1),
    )
    usage[_failed(job)] = math.inf
    return usage


def _water_level(needs: Reals) -> float:
    """The largest part at which `needs`, each cut to it, sum to one at most."""
    ordered = np.minimum(np.sort(needs), 1.0)
    levels = (_INSIDE - np.cumsum(ordered) + ordered) / np.arange(len(needs), 0, -1)
    return float(levels[np.argmax(levels < ordered)] if (levels < ordered).any() else _INSIDE)
