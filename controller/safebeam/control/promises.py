"""What a plan promises to whom, and why not to the rest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safebeam.control.decision import Decision, StageTimes
from safebeam.control.demands import Demands
from safebeam.control.fallback import BEST_EFFORT, HELD
from safebeam.control.plan import Plan
from safebeam.design.loading.solutions import feasible
from safebeam.forecast.forecaster import Forecast
from safebeam.numerics.arrays import Flags, Reals
from safebeam.solution import Reason


class Promises(NamedTuple):
    """As in `Decision`, and always (subbands, users)."""

    served: Flags
    all_served: bool
    sinr_db: Reals
    reason: NDArray[np.uint8]
    rung: str
    rate: Reals  # (users,)

    def decision(self, plan: Plan, wide: bool, stages: StageTimes) -> Decision:
        part, power = slice(None) if wide else 0, plan.power
        solution = None if wide else plan.solution
        if solution is None and not wide and self.rung not in (HELD, BEST_EFFORT):
            users = plan.powers[0].nonzero()[0]
            W, outage = plan.W[0].take(users, axis=1), plan.outage[0].take(users)
            solution = feasible(self.rung, W, power, outage)
        served, outage, sinr_db = self.served[part], plan.outage[part], self.sinr_db[part]
        return Decision(
            plan.W[part],
            power,
            served,
            outage,
            self.rung,
            sum(stages),
            sinr_db,
            stages,
            solution,
            self.reason[part],
            self.rate,
        )


def promises_of(plan: Plan, forecast: Forecast, demands: Demands, rungs: list[str]) -> Promises:
    """Only the verifier's outage makes a user served. `rungs` are the ladder's, highest first."""
    used = plan.used_rungs()
    rung = plan.base if plan.base in (HELD, BEST_EFFORT) else max(used, key=rungs.index)
    served = np.zeros(plan.powers.shape, np.bool_) if rung == BEST_EFFORT else plan.kept
    sinr_db, rate = demands.sinr_db, plan.rate
    all_served = bool(np.count_nonzero(served) == served.size)
    if plan.lowered_db is not None:
        sinr_db = sinr_db - plan.lowered_db[:, None]
    if plan.raised_db is not None:
        sinr_db = sinr_db + np.maximum(plan.raised_db, 0)
    if rate is None:
        rates = demands.rate if sinr_db is demands.sinr_db else np.log2(1 + 10 ** (sinr_db / 10))
        whole = all_served and rates is demands.rate
        rate = demands.rate if whole else (rates * served).sum(axis=0) / len(served)
    reason = np.zeros(served.shape, np.uint8)
    if all_served:
        return Promises(served, True, sinr_db, reason, rung, rate)
    reason[:] = Reason.OUT_OF_TIME if plan.hurried else Reason.NOT_ADMITTED
    if rung not in (HELD, BEST_EFFORT):
        reason[plan.powers > 0] = Reason.NOT_ROBUST
    reasons = np.array(forecast.reasons or Reason.UNPREDICTABLE, np.uint8)
    np.copyto(reason, reasons, where=~forecast.eligible)
    reason[served] = Reason.SERVED
    return Promises(served, False, sinr_db, reason, rung, rate)
