"""How much of a step to take."""

import math

import numpy as np

from safebeam.design.newton.balance import balance
from safebeam.design.newton.expansion import Margins, gradient_change, linear_margins
from safebeam.design.newton.frames import Frame
from safebeam.design.newton.point import Point, antenna_powers, evaluate, longest_step, weighted
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel

BACKTRACK = 0.3
_TRIALS = 5


@kernel
def line_search(
    frame: Frame,
    margins: Margins,
    point: Point,
    step: Complexes,
    prices: Reals,
    rounding: float,
    finer: float,
    cautious: bool,
) -> tuple[Point, float]:
    """A better point along `step`, and the share of the step and of the finer rounding taken.

    Each trial is balanced by the margins' second-order model, so that it needs one evaluation.
    """
    plan, beams, here = point.plan, point.beams, point.expansion
    num_users, n = beams.shape
    length, cost = longest_step(beams, step, 1.0), weighted(prices, antenna_powers(plan.beams))
    slack = (1e-3 if cautious else 0.5) * rounding * point.scale
    change = gradient_change(plan.signs, margins, here, beams, step)
    gradient, moved, midway = np.empty_like(change), np.empty_like(beams), np.empty_like(beams)
    for _ in range(_TRIALS):
        for i in range(num_users):
            for a in range(n):
                moved[i, a] = beams[i, a] + length * step[i, a]
                midway[i, a] = beams[i, a] + 0.5 * length * step[i, a]
                for b in range(n):
                    gradient[i, a, b] = here.gradient[i, a, b] + length * change[i, a, b]
        gaps = linear_margins(plan.signs, change, midway)
        for i in range(num_users):
            gaps[i] = point.gaps[i] + length * gaps[i]
        ratio = 1 + length * (finer / rounding - 1)
        trial = evaluate(
            frame, margins, balance(frame, gradient, gaps, moved, prices), prices, rounding * ratio
        )
        merit = trial.plan.level  # of the rounded margins, which are what the step improves
        for i in range(num_users):
            # What the bonus would have been at the trial's width of rounding.
            wider = ratio * trial.signal[i] / point.signal[i]
            before = wider * (here.bonus[i] - point.gaps[i] * math.log(wider))
            merit += trial.plan.multipliers[i] * (trial.expansion.bonus[i] - before)
        if merit > plan.level / cost - slack:
            return trial, length
        length *= BACKTRACK
    return point, 0.0
