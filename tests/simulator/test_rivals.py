"""The baselines must be worth beating."""

import numpy as np
import pytest

from safebeam_sim.runs.replay import Changes, replay_run
from safebeam_sim.scenario import load_scenario, make_scenario, with_overrides
from safebeam_sim.simulate import run_in_process


def rival(method, objective="power", slots=5000, spec=None, **keys):
    keys |= {"slots": slots, "users": 3, "spec": {"max_power": 30} | (spec or {})}
    keys |= {"channel": {"doppler_hz": 30}, "csi": {"delay_slots": 2}}
    control = {"method": method, "objective": objective}
    return run_in_process(make_scenario(keys | {"controller": control}))


def test_the_outer_loop_meets_the_target_and_prediction_saves_power():
    plain, predicted = rival("zf"), rival("rzf")
    for run in (plain, predicted):
        assert run.in_outage[3000:].mean(axis=0) == pytest.approx([0.095] * 3, abs=0.015)
    assert predicted.power[3000:].mean() < 0.8 * plain.power[3000:].mean()


def test_for_rate_it_spends_the_cap_and_loses_a_tenth():
    plain, predicted = rival("zf", "rate"), rival("rzf", "rate")
    for run in (plain, predicted):
        assert run.power[5:] == pytest.approx(30)
        assert run.broken[3000:].mean(axis=0) == pytest.approx([0.1] * 3, abs=0.025)
    assert sum(predicted.summary()["goodput"]) > 1.2 * sum(plain.summary()["goodput"])


@pytest.mark.parametrize("method", ["zf", "rzf"])
def test_for_rate_it_has_settled_by_the_first_slot_in_a_run_and_its_replay(method, tmp_path):
    changes = {"subbands": 6, "spec.max_power": 24, "slots": 1200, "log_matrices": True}
    changes |= {"controller.method": method, "controller.objective": "rate"}
    run = run_in_process(with_overrides(load_scenario("ofdm"), changes), tmp_path)
    assert run.outcomes.promised.mean() > 0.99
    assert run.broken.mean() == pytest.approx(0.1, abs=0.015)
    assert replay_run(run.path, Changes(), tmp_path / "again").rate == pytest.approx(run.rate)


@pytest.mark.parametrize("objective", ["power", "rate"])
@pytest.mark.parametrize("method", ["zf", "rzf"])
def test_both_caps_hold_over_a_band(method, objective):
    caps = {"max_power": 2, "max_antenna_power": 0.3}
    run = rival(method, objective, 60, caps, subbands=5)
    loads = (np.abs(np.concatenate([block.W for block in run.channels()])) ** 2).sum(axis=(1, 3))
    assert 0.29 < loads.max() <= 0.3
    assert loads.sum(axis=1).max() <= 2
