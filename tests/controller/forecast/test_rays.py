"""Promises on channels of rays."""

import numpy as np
import pytest

import safebeam as sb
from benchmarks.common.lockstep import play, radio, scrambled
from safebeam.control.audit import Audit
from safebeam_sim.radio.sinr import sinr_db
from tests.controller.control.cells import channel, spec
from tests.controller.forecast.rays import RAW, folded, rays


@pytest.mark.parametrize("report", [np.copy, scrambled])
@pytest.mark.parametrize("doppler_hz", [10, 60])
def test_nothing_need_be_stated(doppler_hz, report):
    _, truth, csi = rays(600, doppler_hz)
    outcome = play(sb.Controller(spec(error=None), "exact"), truth, report(csi), delay=2)
    assert outcome.promised.value <= 0.1
    assert outcome.served_share.value > 0.9


@pytest.mark.parametrize("correlation", [0.0, 0.95])
def test_raw_estimates_at_many_antennas(correlation):
    fresh = {"doppler_hz": 400, "correlation": correlation}
    raw = RAW | {"error_variance": 0.03}
    stated, truth, csi = radio(500, antennas=64, users=8, channel=fresh, csi=raw)
    outcome = play(sb.Controller(stated, "loading"), truth, csi, timed=False)
    assert outcome.promised.value <= 0.11
    assert outcome.served_share.value > 0.9


@pytest.mark.parametrize("change", ["faster", "blocked"])
def test_promises_are_true_again_twenty_updates_after_a_change(change):
    broken = promised = 0
    for seed in range(3):
        stated, slow, _ = rays(1100, 10, seed)
        after = slow[200::10] if change == "faster" else 0.1**0.5 * slow[200:290]
        truth = np.concatenate([slow[:200], after])
        csi = truth + 0.003**0.5 * channel(*truth.shape, seed=seed)
        served, missed, _ = play(sb.Controller(stated, "exact"), truth, csi, delay=2)
        broken, promised = broken + (served & missed)[220:].sum(), promised + served[220:].sum()
    assert promised > 300
    assert broken <= 0.1 * promised


def test_later_csi_tightens_a_promise_that_no_report_contradicts(monkeypatch):
    """Rare jolts have a heavier tail than the Gaussian that matches their variance."""
    jolts = np.random.default_rng(0).random((2500, 4, 1)) < 0.05
    steady, rare, noise = (channel(2500, 4, 8, seed=seed) for seed in (6, 5, 2))
    truth = channel(4, 8) + 0.05 * steady + 0.16 * jolts * rare

    def outage():
        controller = sb.Controller(spec(outage=0.01, error=sb.MeasurementNoise(9e-6)), "loading")
        served, missed, _ = play(controller, truth, truth + 0.003 * noise, delay=1)
        assert served.mean() > 0.95
        return (served & missed)[100:].sum() / served[100:].sum()

    assert outage() < 0.011
    monkeypatch.setattr(Audit, "judge", lambda *_: None)
    assert outage() > 0.014


def test_a_gain_that_dips_often():
    dips = np.random.default_rng(0).random((900, 2, 1)) < 0.3
    truth = channel(2, 8) * np.where(dips, 0.7, 1)
    controller = sb.Controller(spec(error=sb.MeasurementNoise(9e-4)), "loading")
    outcome = play(controller, truth, truth + 0.03 * channel(900, 2, 8, seed=2), delay=1)
    assert outcome.promised.value <= 0.1
    assert outcome.served_share.value > 0.95


def test_refitting_between_steps_gives_the_same_beams():
    stated, _, csi = rays(80, 30)
    itself, by_host = (sb.Controller(stated, "loading", tidies=each) for each in (True, False))
    chores = 0
    for slot, H in enumerate(csi):
        times = {"csi_time_ms": slot, "apply_time_ms": slot + 2}
        decision = itself.step(H, **times)
        assert pytest.approx(decision.W) == by_host.step(H, **times).W
        chores += by_host.untidy
        by_host.tidy()
    assert chores > 10
    assert decision.served.all()


def test_refitting_in_spare_time_gives_the_same_beams_and_waits_when_there_is_none():
    stated, _, csi = rays(40, 30)
    whole = sb.Controller(stated, "loading")
    staged = sb.Controller(stated, "loading", tidies=False, clock=lambda: 0.0)
    stages = 0
    for slot, H in enumerate(csi):
        times = {"csi_time_ms": slot, "apply_time_ms": slot + 2}
        decision = whole.step(H, **times)
        assert pytest.approx(decision.W) == staged.step(H, **times).W
        if slot > 20:  # until then a user without any model may not wait
            untidy = staged.untidy
            assert not staged.tidy(0)
            assert staged.untidy == untidy
        while staged.tidy(0.1):
            stages += 1
    assert stages > 100
    assert decision.served.all()
    with pytest.raises(ValueError, match="spare_ms"):
        staged.tidy(-1)


@pytest.mark.parametrize("report", [np.copy, scrambled])
def test_rays_from_ahead_and_behind_that_fold_together_are_not_believed(report):
    truth = folded(1500)
    csi = report(truth + 0.003**0.5 * channel(*truth.shape, seed=1))
    served, missed, _ = play(sb.Controller(spec(error=None), "exact"), truth, csi, 2, interval=5)
    assert (served & missed).sum() <= 0.1 * served.sum()
    sounded_often = play(sb.Controller(spec(error=None), "exact"), truth[:300], csi[:300], 2)
    assert sounded_often.served_share.value > 0.8
    assert sounded_often.promised.value <= 0.1


def test_a_surprise_in_a_clean_band_is_not_taken_for_the_radios_doing():
    """A false correction of phase or gain makes a sharp predictor run away."""
    narrow = {"fading": "clustered", "doppler_hz": 100}
    raw = RAW | {"error_variance": 0.01}
    stated, truth, csi = radio(400, antennas=16, subbands=51, seed=2, channel=narrow, csi=raw)
    controller = sb.Controller(stated, "loading")
    steps = (controller.step(H, csi_time_ms=t, apply_time_ms=t + 1) for t, H in enumerate(csi))
    settled = list(steps)[40:]
    assert np.mean([decision.served for decision in settled]) > 0.9
    powers = np.array([decision.power for decision in settled])
    nominal = [sb.Controller(stated, "loading").step(H).power for H in truth[41::20]]
    assert (powers[::20] < 2 * np.array(nominal)).all()


def band_rates(truth, csi, stated):
    """The mean promised rate once settled, and how often it is not carried."""
    controller = sb.Controller(stated, "loading", objective="rate")
    rates, short = [], []
    for slot in range(len(csi) - 2):
        decision = controller.step(csi[slot], csi_time_ms=slot, apply_time_ms=slot + 2)
        achieved = 10 ** (sinr_db(truth[slot + 2], decision.W, np.array(0.1)) / 10)
        rates.append(decision.rate)
        short.append(np.log2(1 + achieved).mean(axis=0) < decision.rate)
    return np.mean(rates[100:]), np.mean(short, where=np.array(rates) > 0)


@pytest.mark.parametrize("habit", ["impaired", "antenna order", "guard bands", "unmarked gap"])
def test_a_bands_forecast_survives(habit):
    raw = RAW | {"error_variance": 0.03}
    impaired = raw | {"random_phase": True, "timing_ns": 60, "gain_db": 0.2}
    keys = {"subbands": 32, "spec": {"sinr_db": -10, "max_power": 32}}
    stated, truth, plain = rays(200, 60, csi=raw, **keys)
    csi = rays(200, 60, csi=impaired, **keys)[2]
    usual, _ = band_rates(truth, plain, stated)
    if habit == "antenna order":
        order = np.random.default_rng(0).permutation(8)
        truth, csi = truth[..., order], csi[..., order]
    elif habit == "guard bands":
        csi[:, [0, 1, 16, 31]], usual = 0, usual * 28 / 32
    elif habit == "unmarked gap":
        truth, csi = (np.delete(each, range(14, 19), axis=1) for each in (truth, csi))
    rate, short = band_rates(truth, csi, stated)
    assert short <= 0.1
    assert rate > 0.8 * usual
