"""Running a step's kernels once, so that none compiles or loads inside a later one."""

from collections import deque
from functools import cache

import numpy as np

from safebeam.control import overload
from safebeam.control.best_effort import closest_beams, plain_beams
from safebeam.control.demands import samples, spell_out
from safebeam.forecast.ageing import Ageing, Window
from safebeam.forecast.audit import Audit, Promise
from safebeam.forecast.chores import chores
from safebeam.forecast.forecaster import Forecaster
from safebeam.forecast.grid import for_ages, weights
from safebeam.forecast.loudness import Loudness
from safebeam.forecast.margins import Margin, deviations_db
from safebeam.spec import MeasurementNoise, Spec

_STEPS = 14  # enough for a first forecast


@cache
def warm_up() -> None:
    """All but the engines' kernels, whose rungs prepare themselves."""
    statement = spell_out(Spec(0, 0.1, 1, MeasurementNoise(1e-4)), (2, 2, 2)).statement
    band, forecaster = samples(statement.blank)[0], Forecaster(Ageing(), width=1.0)
    streams, margins = [forecaster.new_stream(2, 2) for _ in range(2)], [Margin(), Margin()]
    for step in range(_STEPS):
        window = Window([float(step)] * 2, step + 1.0, step + 1.0)
        forecaster.observe(band.H, statement, window, streams)
        forecaster.forecast(band.H, statement, window, streams)
        deque(chores(streams))
    audit, served = Audit(), np.ones((2, 2), np.bool_)
    audit.keep(Promise(0.0, 1.0, 1.0, margins, band.H, served, band.sinr, band.noise, [1.0, 1.0]))
    audit.judge(band.H, [1.0, 1.0], margins, band.noise)
    deviations_db(band)
    for_ages(band.H, np.arange(2.0))
    weights(np.arange(2.0), 2)
    loudness = Loudness()
    loudness.move(np.full(2, -1))
    loudness.audible(band, served)
    plain_beams(band.problem(), band.H)
    closest_beams(band.problem())
    overload.warm_up(band.problem())
