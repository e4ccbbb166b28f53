"""The paper's own problem: one subband, a stated error, no times and no outer loop.

While the method serves every user of such a step, there is nobody to choose, nothing to forecast
and no back-off to apply. So it is solved as it is given, and pays for none of that.
"""

import numpy as np

from safebeam.control.call import Call, Settings
from safebeam.control.decision import Decision, StageTimes, no_mcs
from safebeam.forecast.forecaster import Forecast
from safebeam.numerics.arrays import Flags
from safebeam.problem import Problem
from safebeam.solution import Solution


def is_plain(call: Call, settings: Settings) -> bool:
    if call.given is None or call.demands.whole is None or call.wide:
        return False
    if settings.for_rate or settings.learning:
        return False
    return not any(row.loop.backoff_db for row in call.known.rows)


def problem_of(call: Call, forecast: Forecast) -> Problem | None:
    """The problem of a plain call. It is None if any user's row holds only noise."""
    if not all(forecast.eligible[0].tolist()):
        return None
    return Problem(forecast.H[0], *call.demands.template[1:])


def decision_of(solution: Solution, served: Flags, call: Call, stages: StageTimes) -> Decision:
    """The decision of a `solution` that the verifier has found safe for every user."""
    assert solution.W is not None
    assert solution.outage is not None
    demands = call.demands
    count = len(demands.sinr)
    return Decision(
        W=solution.W,
        power=solution.power,
        served=served,
        outage=solution.outage,
        rung=solution.method,
        elapsed_ms=sum(stages),
        sinr_db=demands.sinr_db.copy(),
        stage_ms=stages,
        solution=solution,
        reason=np.zeros(count, np.uint8),
        rate=np.log2(1 + demands.sinr),
        mcs=no_mcs(count),
    )
