"""A whole cell, small, with the real designs: in this process, in logs, replayed and swept."""

import csv

import numpy as np
import pytest

from safebeam_sim.runs.export import export_log
from safebeam_sim.runs.replay import Changes, replay_run
from safebeam_sim.scenario import load_scenario, with_overrides
from safebeam_sim.simulate import run_in_process
from safebeam_sim.studies.sweep.grid import GridPoint
from safebeam_sim.studies.sweep.runner import run_point

SMALL = with_overrides(
    load_scenario("cell"),
    {
        "antennas": 8,
        "users": 8,
        "slots": 1200,
        "channel.doppler_hz": [10, 20, 30, 50],
        "channel.distance_m": [70, 100, 130, 160],
        "traffic.data_slots": 60,
        "traffic.idle_slots": 20,
        "controller.max_layers": 3,
    },
)
ROUGH = {"slots": 200, "csi.hops": 2, "interference.receiver_db": 5, "log_matrices": True}


@pytest.mark.parametrize("method", ["loading", "pad"])
def test_each_terminal_is_served_and_its_block_errors_are_near_the_target(method):
    run = run_in_process(with_overrides(SMALL, {"controller.method": method}))
    summary = run.summary()
    assert run.layers.sum(axis=1).max() == 3
    assert min(summary["served_fraction"]) > 0.25
    assert min(summary["goodput"]) > 0.5
    assert 0.03 < run.broken.sum() / run.outcomes.promised.sum() < 0.13


def test_a_log_keeps_what_an_export_a_replay_and_a_sweep_show(tmp_path):
    scenario = with_overrides(SMALL, ROUGH | {"controller.method": "pad"})
    run = run_in_process(scenario, tmp_path)
    again = replay_run(run.path, Changes(), tmp_path / "again")
    assert np.array_equal(again.mcs, run.mcs)
    assert np.array_equal(again.lost, run.lost)
    assert 0 < run.broken.sum() < run.outcomes.promised.sum() / 2
    export_log(run.path, tmp_path / "run.csv")
    with (tmp_path / "run.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["subband"] == "0"]
    for terminal, goodput in enumerate(run.goodputs):
        own = [row for row in rows if (row["terminal"], row["counted"]) == (str(terminal), "1")]
        slots = sum(row["has_data"] == "1" for row in own) / 2
        assert sum(float(row["goodput"]) for row in own) / slots == pytest.approx(goodput)
    assert [int(row["mcs"]) for row in rows] == run.mcs.ravel().tolist()
    swept = run_point(GridPoint(0, "", scenario))
    assert [user.goodput for user in swept.users] == pytest.approx(run.goodputs)
    assert swept.settle_slots == 100


def test_another_judge_needs_an_mcs_table():
    with pytest.raises(ValueError, match=r"decode needs controller\.mcs_table"):
        run_in_process(load_scenario("ofdm"), decode=lambda sinr, mcs: mcs < 0)
