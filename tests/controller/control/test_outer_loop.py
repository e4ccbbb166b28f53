"""The outer loop alone, and in cells where something happens that no sounding shows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safebeam as sb
from benchmarks.goodput import surprises
from safebeam.control.outer_loop import LIMIT_DB, loosened, new_loop
from tests.controller.forecast.bands import NOISE, VARIANCE, Rays, sinr

SEEDS = pytest.mark.parametrize("seed", range(3))
TARGET = 0.1


def run(loop, needed_db):
    """A block fails while the back-off is under the need. Counts blocks, errors and refusals."""
    blocks = errors = refusals = 0
    for need_db in needed_db:
        if loop.backoff_db >= LIMIT_DB:
            loop.note_refusal()
            refusals += 1
            continue
        loop.note_promise(TARGET, 1.0, capped=False)
        lost = loop.backoff_db < need_db
        loop.note_report(1, lost)
        blocks += 1
        errors += lost
    return blocks, errors, refusals


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.floats(-20, 50), st.integers(1, 300)), min_size=1, max_size=12))
def test_errors_keep_their_bound_on_any_channel(stretches):
    period = [need_db for need_db, length in stretches for _ in range(length)]
    blocks, errors, refusals = run(new_loop(for_rate=True), np.resize(period, 20_000).tolist())
    assert blocks > 200
    assert errors <= 0.95 * TARGET * (blocks + 0.2 * refusals) + 148 + 40 / 0.2


def test_a_hopeless_user_is_seldom_tried_and_soon_comes_back():
    loop = new_loop(for_rate=True)
    blocks, *_ = run(loop, [99] * 10_000)
    assert 100 < blocks < 300
    run(loop, [0] * 500)
    assert loop.backoff_db < 1


def test_one_error_among_the_usual_moves_it_gently():
    loop = new_loop(for_rate=False)
    run(loop, ([-99] * 9 + [99]) * 20)
    assert abs(loop.backoff_db) < 0.5


def test_a_burst_of_outages_that_credit_has_caused_takes_back_credit_and_adds_no_power():
    loop = new_loop(for_rate=False)

    def window(outages):
        loop.note_promise(TARGET, 1.0, capped=False)
        loop.note_report(20, outages)

    for _ in range(1000):
        window(0)
    assert loosened(TARGET, loop.backoff_db) == 0.9
    window(20)
    assert TARGET < loosened(TARGET, loop.backoff_db) < 0.9
    window(20)
    window(20)
    assert loosened(TARGET, loop.backoff_db) == TARGET


@given(st.floats(1e-12, 1), st.floats(-6, 30))
def test_only_credit_loosens_an_outage(outage, backoff_db):
    looser = loosened(outage, backoff_db)
    assert outage <= looser <= max(outage, 0.9)
    assert backoff_db < 0 or looser == outage


@SEEDS
def test_few_blocks_are_lost_in_a_row_when_the_noise_rises(seed):
    assert 0 < surprises.lost_in_a_row(seed) <= 15


@SEEDS
def test_unheard_acks_neither_wind_it_up_nor_rob_the_others(seed):
    own, others = surprises.comeback(seed)
    assert own >= 0.9
    assert others >= 0.9


@SEEDS
def test_bad_calibration_is_soon_made_up_for(seed):
    assert 0 < surprises.miscalibrated(seed) <= 0.15


@pytest.mark.parametrize(("delay", "bundle"), [(100, 1), (0, 32)])
def test_late_and_bundled_reports_leave_it_steady(delay, bundle):
    lost, worst = surprises.late(0, delay, bundle)
    assert 0 < lost <= 0.11
    assert worst <= 0.4


@pytest.mark.parametrize(("burst_slots", "seed"), [(None, 0), (300, 1)])
def test_a_plain_loop_does_no_better(burst_slots, seed):
    ratio, lost = surprises.beside_zf(seed, 2000, burst_slots)
    assert ratio >= 0.97
    assert lost <= 0.13


@SEEDS
def test_without_reports_a_rate_holds_at_every_lead(seed):
    rays = Rays(16, 4, hz=20, spread_ns=300, seed=seed)
    spec = sb.Spec(-10, TARGET, NOISE, sb.MeasurementNoise(VARIANCE), max_power=32)
    controller = sb.Controller(spec, "loading", objective="rate")
    promised = np.zeros(3)
    broken = np.zeros(3)
    for now in range(0, 3000, 10):
        controller.observe(rays.raw(now), csi_time_ms=now)
        for place, lead in enumerate((1, 5, 10)):
            made = controller.decide(apply_time_ms=now + lead)
            carried = np.log2(1 + sinr(rays.at(now + lead), made.W)).mean(axis=0)
            promised[place] += (made.rate > 0).sum()
            broken[place] += (made.rate > carried).sum()
    assert promised[0] > 900
    assert (broken <= 0.12 * promised).all()
