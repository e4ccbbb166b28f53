"""What a plan promises to whom, and why not to the rest."""

import math

import numpy as np
from numpy.typing import NDArray

from safebeam.control.decision import Decision, StageTimes, no_mcs
from safebeam.control.fairness import count_overload, fade
from safebeam.control.outer_loop.margin import count_rate, count_target
from safebeam.control.plan import BEST_EFFORT, HELD, Plan
from safebeam.control.request import Request
from safebeam.design.loading.solutions import feasible
from safebeam.forecast.state import Users
from safebeam.numerics.arrays import Flags, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.solution import Reason

_NO_LESSONS = np.zeros((2, 0))
_LEAST_WORTH, _MEMORY = 0.03, 16  # decisions


class Promises:
    """As in `Decision`, and always (subbands, users). Only the verifier's outage makes one served.

    Args:
        sinr: The targets, linear; `sinr_db` the same.
        reasons: Why each user is not eligible, where it is not.
    """

    def __init__(
        self,
        plan: Plan,
        request: Request,
        sinr: Reals,
        sinr_db: Reals,
        reasons: Indices,
    ) -> None:
        self.sinr_db = sinr_db
        if plan.sinr is not None:
            sinr, self.sinr_db = plan.sinr, sinr_db + 10 * np.log10(plan.sinr / sinr)
        self.reason, self.served = np.empty(sinr.shape, np.uint8), np.empty(sinr.shape, np.bool_)
        self.sinr = sinr.copy()
        self.rate = np.zeros(len(reasons)) if plan.rate is None else plan.rate
        refused = Reason.OUT_OF_TIME if plan.hurried else Reason.NOT_ADMITTED
        failed = refused if plan.rung in (HELD, BEST_EFFORT) else Reason.NOT_ROBUST
        causes = 0 if plan.rung != BEST_EFFORT else int(refused), int(failed), int(refused)
        verified = plan.outage, request.band.outage, plan.powers
        out = self.reason, self.served, self.sinr
        self.power = _explain(*verified, request.eligible, reasons, causes, *out)

    def count(
        self, plan: Plan, users: Users, slots: Indices, pool: Indices, number: int, for_rate: bool
    ) -> None:
        """Find the rates of any targets, and move these users of a `pool` on by one decision."""
        lessons = _NO_LESSONS if plan.lessons is None else plan.lessons
        _count(users, slots, pool, number, self.sinr, self.rate, for_rate, lessons)

    def decision(self, plan: Plan, wide: bool, stages: StageTimes) -> Decision:
        part, solution = slice(None) if wide else 0, None if wide else plan.solution
        if solution is None and not wide and plan.rung not in (HELD, BEST_EFFORT):
            users = plan.powers[0].nonzero()[0]
            W, outage = plan.W[0].take(users, axis=1), plan.outage[0].take(users)
            solution = feasible(plan.rung, W, self.power, outage)
        return Decision(
            plan.W[part],
            self.power,
            self.served[part],
            plan.outage[part],
            plan.rung,
            sum(stages),
            self.sinr_db[part],
            stages,
            solution,
            self.reason[part],
            self.rate,
            no_mcs(len(self.rate)).copy() if plan.mcs is None else plan.mcs,
        )


@lean_kernel
def _explain(
    outage: Reals,
    levels: Reals,
    powers: Reals,
    eligible: Flags,
    reasons: Indices,
    causes: tuple[int, int, int],
    out: NDArray[np.uint8],
    served: Flags,
    sinr: Reals,
) -> float:
    """Give each user the cause for a safe beam, an unsafe one, or none. Return the total power.

    The `sinr` of those who are not `served` becomes 0.
    """
    total = 0.0
    for s in range(len(out)):
        for k in range(len(levels)):
            cause = causes[2 if not powers[s, k] > 0 else 0 if outage[s, k] <= levels[k] else 1]
            out[s, k], total = cause if eligible[s, k] else reasons[k], total + powers[s, k]
            served[s, k] = out[s, k] == 0
            sinr[s, k] *= served[s, k]
    return total


@lean_kernel
def _count(
    users: Users,
    slots: Indices,
    pool: Indices,
    number: int,
    sinr: Reals,
    rates: Reals,
    for_rate: bool,
    lessons: Reals,
) -> None:
    """A terminal counts once, by its first layer."""
    crowded, weight = False, fade(users, pool, len(slots), number)
    for promised in sinr.reshape(sinr.size):
        crowded |= promised == 0
    for k, slot in enumerate(slots):
        user, served, last, bits, first = users[slot], 0.0, 0.0, 0.0, True
        for promised in sinr[: 0 if for_rate else len(sinr), k]:
            if promised and promised != last:
                last, bits = promised, math.log2(1 + promised)
            served += (promised > 0) / len(sinr)
            rates[k] += bits / len(sinr) if promised else 0.0
        for j in range(len(slots) * for_rate):
            if users[slots[j]].loop == user.loop and (rates[j], k) > (rates[k], j):
                first = False
        if not for_rate:
            count_target(users[user.loop], served)
        elif first:
            count_rate(users[user.loop], rates[k] > 0, lessons[0, k] if rates[k] else 0.0)
        if lessons.size and lessons[1, k] > 0:
            user.worth += (min(max(lessons[1, k], _LEAST_WORTH), 1.0) - user.worth) / _MEMORY
        users[user.terminal].usual_rate += weight * rates[k]
        if crowded:
            count_overload(user, served)
