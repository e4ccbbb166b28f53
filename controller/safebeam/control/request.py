"""From the users' forecast to what the engines are asked for, with the outer loop's back-offs."""

from typing import NamedTuple

import numpy as np

from safebeam.band import Band
from safebeam.control.call import Call, Settings
from safebeam.control.choice import Layers, spans_band, terminal_numbers, worths_of
from safebeam.control.outer_loop import LIMIT_DB, loosened
from safebeam.forecast.forecaster import Forecast, given_outlook
from safebeam.numerics.arrays import Flags, Indices, Reals


class RateTerms(NamedTuple):
    """What only the rate objective needs. Arrays are (users,), but for `muted`."""

    loop_db: Reals  # the outer loop's back-off
    worths: Reals  # as in `Row`
    looks: Reals  # as in `Outlook`
    blind: Flags  # whether only reports vouch for the rate, and nothing for single subbands
    vouched: Flags  # whether reports or later soundings check the rate at all
    muted: Flags  # as in `Outlook`
    terminals: Indices  # the same for the rows of one
    max_mcs: Indices | None
    together: bool  # whether all subbands must have the same users


class Request(NamedTuple):
    """One decision's work. Each field after `eligible` has an entry for each user."""

    band: Band  # for the least power, its targets hold the back-offs
    eligible: Flags  # (subbands, users)
    backoffs: Reals  # on the SINR that is promised, 1 or more
    weights: Reals
    serials: list[int]  # by which earlier beams are known
    estimate_noise: Reals  # the variance of an entry, as far as it is stated
    rate: RateTerms | None = None


def pose(call: Call, layers: Layers, forecast: Forecast, settings: Settings) -> Request:
    demands = layers.demands
    rows = layers.group.rows
    outlook = forecast.outlook
    backoffs = np.ones(len(rows)) if outlook is None else outlook.backoffs
    outage = demands.outage
    loop_db = [row.loop.backoff_db for row in rows]
    if max(loop_db) > 0:
        backoffs = backoffs * [10 ** (max(each, 0.0) / 10) for each in loop_db]
    if max(loop_db) >= LIMIT_DB:
        forecast.eligible[:, np.greater_equal(loop_db, LIMIT_DB)] = False
    if min(loop_db) < 0 and not settings.for_rate:
        outage = np.array(list(map(loosened, outage.tolist(), loop_db)))
    sinr = np.empty(forecast.eligible.shape)
    sinr[:] = demands.sinr if settings.for_rate else demands.sinr * backoffs
    caps = demands.max_power, demands.max_antenna_power
    return Request(
        Band(forecast.H, sinr, outage, demands.noise, *forecast.errors, *caps, forecast.scales),
        forecast.eligible,
        backoffs,
        layers.weights,
        layers.group.serials,
        demands.variances if outlook is None else outlook.noises,
        _rate_terms(call, layers, forecast, settings) if settings.for_rate else None,
    )


def _rate_terms(call: Call, layers: Layers, forecast: Forecast, settings: Settings) -> RateTerms:
    rows = layers.group.rows
    outlook = forecast.outlook or given_outlook(forecast.H)
    reported = np.array([row.loop.reports.coming for row in rows])
    return RateTerms(
        loop_db=np.array([row.loop.backoff_db for row in rows]),
        worths=worths_of(rows),
        looks=outlook.looks,
        blind=outlook.unseen & reported,
        vouched=reported | ~outlook.static,
        muted=outlook.muted,
        terminals=terminal_numbers(rows),
        max_mcs=None if call.max_mcs is None else call.max_mcs[layers.group.places],
        together=spans_band(settings, call.known.rows),
    )
