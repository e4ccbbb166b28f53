"""Streams in which one user's past, or another user, could make a promise false."""

import itertools

import numpy as np
import pytest

import safebeam as sb
from safebeam_sim.radio.sinr import sinr_db
from tests.controller.control.cells import channel, spec
from tests.controller.forecast.rays import NOISE, folded, rays

RAW = spec(error=sb.MeasurementNoise(NOISE))


def achieved(truth, decision):
    return sinr_db(truth, decision.W, np.array(0.1))


def test_promises_end_soon_after_a_user_stops_sounding():
    served, broken = np.zeros((2, 4, 520, 2))
    for seed in range(4):
        _, truth, csi = rays(521, 20, seed)
        csi[200:, 1] = csi[199, 1]
        controller = sb.Controller(RAW, "loading", ageing=sb.Ageing(20))
        for t in range(520):
            decision = controller.step(csi[t], csi_time_ms=[t, min(t, 199)], apply_time_ms=t + 1)
            served[seed, t] = decision.served
            broken[seed, t] = decision.served & (achieved(truth[t + 1], decision) < 7)
    assert served[:, 20:200].mean() > 0.95
    assert served[:, 200:, 0].mean() > 0.95
    assert served[:, 200, 1].all()
    assert broken[:, 200:, 1].sum() <= 0.1 * served[:, 200:, 1].sum()
    assert not served[:, 240:, 1].any()


def test_no_promise_reaches_past_the_leads_that_were_scored():
    _, _, csi = rays(300, 0.5)
    controller = sb.Controller(RAW, "loading")
    reach = []
    for t, H in enumerate(csi):
        controller.observe(H, csi_time_ms=t)
        leads = [n for n in (1, 8, 32, 33, 256) if controller.decide(apply_time_ms=t + n).served[0]]
        reach.append(max(leads, default=0))
    assert all(lead <= t for t, lead in enumerate(reach))
    assert reach[-1] == max(reach) == 32


def test_credit_ends_with_the_reports_and_outage_is_the_models():
    H, controller = channel(2, 4), sb.Controller(spec(), "loading", learning=True)
    outages = []
    for t in range(400):
        decision = controller.step(H)
        outages.append(sb.outage_probability(H, decision.W, spec()))
        assert decision.served.all()
        assert decision.outage == pytest.approx(outages[-1], abs=0.01)
        if t < 200:
            controller.report_outage([0, 1], [10, 10], [0, 0])
    assert (outages[199] > 0.5).all()
    assert (outages[-1] <= 0.1).all()


def test_one_users_reports_vouch_for_no_other():
    truth = folded(1500)
    csi = truth + NOISE**0.5 * channel(*truth.shape, seed=1)
    asked = spec(sinr_db=-10, max_power=10, error=RAW.error)
    controller = sb.Controller(asked, "loading", objective="rate", learning=True)
    sent, lost = np.zeros((2, 2))
    for t in range(0, 1490, 5):
        decision = controller.step(csi[t], csi_time_ms=t, apply_time_ms=t + 2, apply_until_ms=t + 6)
        carried = np.log2(1 + 10 ** (achieved(truth[t + 2 : t + 7], decision) / 10))
        blocks, short = 5 * (decision.rate > 0), (carried < decision.rate).sum(axis=0)
        controller.report_outage([0], blocks[:1], short[:1])
        sent, lost = sent + blocks, lost + short
    assert sent[0] > 1000
    assert sent[1] > 200
    assert lost[1] <= 0.1 * sent[1]


def test_a_row_that_is_sent_again_is_no_new_estimate():
    _, truth, csi = rays(2006, 5, users=4, subbands=4)
    controller, buffer = sb.Controller(RAW, "loading", ageing=sb.Ageing(5)), csi[0].copy()
    served, broken = [], []
    for turn, t in enumerate(range(0, 2000, 5)):
        if turn % 2 == 0:
            buffer[:, turn // 2 % 4] = csi[t, :, turn // 2 % 4]
        decision = controller.step(buffer, csi_time_ms=t, apply_time_ms=t + 1, apply_until_ms=t + 6)
        served.append(decision.served)
        broken.append(decision.served & (achieved(truth[t + 4], decision) < 7))
    assert np.mean(served[200:]) > 0.5
    assert np.sum(broken) <= 0.1 * np.sum(served)


def test_slow_steps_do_not_open_the_gate():
    _, _, csi = rays(200, 5)
    csi[-1, 1] = 100 * channel(8)
    now, tick = 0.0, 1e-6

    def clock():
        nonlocal now
        now += tick
        return now

    controller = sb.Controller(RAW, "loading", ageing=sb.Ageing(5), clock=clock)
    controller.prepare(2, 8)
    served = []
    for t, H in enumerate(csi):
        tick = 1e-3 if 100 <= t < 103 else 1e-6
        served.append(controller.step(H, 2.0, csi_time_ms=t, apply_time_ms=t + 2).served.tolist())
    assert served[-2:] == [[True, True], [True, False]]


def test_a_crowd_that_takes_turns_is_learned():
    H, controller = channel(80, 8), sb.Controller(spec(sinr_db=0, error=None), "loading")
    served = []
    for t, ids in zip(range(400), itertools.cycle(np.arange(80).reshape(20, 4)), strict=False):
        noisy = H[ids] + 0.03 * channel(4, 8, seed=t + 1)
        served.append(controller.step(noisy, user_ids=ids.tolist()).served)
    assert np.mean(served[300:]) > 0.9


def test_one_long_window_does_not_hold_up_learning():
    controller, served = sb.Controller(RAW, "loading"), []
    for t, H in enumerate(rays(40, 20)[2]):
        until = t + (500 if t == 7 else 1)
        served.append(controller.step(H, csi_time_ms=t, apply_time_ms=t + 1, apply_until_ms=until))
    assert not served[7].served.any()
    assert np.mean([each.served for each in served[15:]]) > 0.9


def test_best_effort_forgets_the_power_of_another_band():
    fresh, used = (sb.Controller(spec(), "loading", clock=lambda: 0.0) for _ in range(2))
    assert used.step(channel(2, 8)).served.all()
    wide = channel(68, 2, 8)
    assert used.step(wide, 0).power == pytest.approx(fresh.step(wide, 0).power)
    assert fresh.step(wide, 0).power > 0
