"""Whole runs against the real controller, in this process."""

from pathlib import Path

import numpy as np
import pytest

from safebeam_sim.results import find_logs, new_directory, read_run
from safebeam_sim.scenario import load_scenario, make_scenario, shipped_scenarios, with_overrides
from safebeam_sim.simulate import baseline_of, run_in_process

DATA = Path(__file__).parents[3] / "shared" / "data"


def channels(run, name):
    return np.concatenate([getattr(block, name) for block in run.channels()])


def test_designs_share_their_channels_and_a_seed_repeats(tmp_path):
    scenario = make_scenario({"slots": 70, "seed": 4})
    run, logged = run_in_process(scenario), run_in_process(scenario, tmp_path)
    other = run_in_process(baseline_of(scenario), tmp_path)
    assert np.allclose(run.sinr_db, logged.sinr_db, rtol=1e-9)
    assert np.array_equal(channels(run, "csi"), channels(other, "csi"))
    assert not np.allclose(run.sinr_db, other.sinr_db)
    assert [log.stem for log in find_logs(tmp_path)] == ["bernstein", "nominal"]
    assert read_run(tmp_path).scenario == scenario
    with pytest.raises(FileExistsError):
        run_in_process(scenario, tmp_path)


@pytest.mark.parametrize(
    "keys",
    [
        {"csi": {"error_variance": 0.02}},
        {"csi": {"error_variance": 0.02, "error_correlation": 0.9}},
        {"csi": {"model": "pilot", "pilot_power": 1}, "channel": {"correlation": 0.6}},
    ],
)
def test_measured_outage_is_what_the_exact_method_predicts(keys):
    sizes = {"antennas": 4, "users": 2, "slots": 1000, "controller": {"method": "exact"}}
    run = run_in_process(make_scenario(keys | sizes))
    assert run.served.mean() > 0.9
    assert run.broken.sum() / run.served.sum() == pytest.approx(0.1, abs=0.022)


def test_a_trace_of_uneven_gains_does_not_bias_the_outage(tmp_path):
    rng = np.random.default_rng(0)
    gains = 10 ** rng.uniform(-1, 0, (1200, 2, 1))
    np.save(tmp_path / "h.npy", gains * np.exp(2j * np.pi * rng.random((1200, 2, 8))))
    keys = {"trace": {"file": str(tmp_path / "h.npy")}, "controller": {"method": "exact"}}
    run = run_in_process(make_scenario(keys))
    assert run.served.mean() > 0.9
    assert run.broken.sum() / run.served.sum() == pytest.approx(0.1, abs=0.02)


def test_an_understated_error_shows_as_a_broken_promise():
    keys = {"slots": 300, "csi": {"stated_scale": 0.02}}
    assert min(run_in_process(make_scenario(keys)).summary()["outage_promised"]) > 0.2


@pytest.mark.parametrize("name", [name for name in shipped_scenarios() if name != "cell"])
def test_shipped_scenarios_keep_their_promises(name):
    short = with_overrides(load_scenario(name), {"slots": 300, "controller.budget_ms": None})
    summary = run_in_process(short).summary()
    assert min(summary["served_fraction"]) > (0.3 if name == "overload" else 0.6)
    assert np.less_equal(summary["outage_promised"], summary["outage_target"]).all()


@pytest.mark.skipif(not DATA.is_dir(), reason="the measured channels are not in ../shared/data")
@pytest.mark.parametrize("name", ["renew_2users_8ant.npz", "atheros_2users_3ant.npz"])
def test_promises_hold_on_measured_channels(name):
    summary = run_in_process(make_scenario({"trace": {"file": str(DATA / name)}})).summary()
    assert max(summary["outage_promised"]) <= 0.1
    assert min(summary["served_fraction"]) > 0.5


def test_runs_get_directories_of_their_own(tmp_path):
    directories = {new_directory(tmp_path, "../a b") for _ in range(3)}
    assert len(directories) == 3
    assert {directory.parent for directory in directories} == {tmp_path}
