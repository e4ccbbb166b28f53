import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from typer.testing import CliRunner

from safebeam.runlog import LogWriter
from safebeam.service import Cell
from safebeam_protocol import CellSpec, Csi, Hello, encode
from safebeam_sim.cli import app
from safebeam_sim.radio.sinr import sinr_db
from safebeam_sim.results import read_run
from safebeam_sim.runs.export import export_log
from safebeam_sim.runs.replay import Changes, replay_run
from safebeam_sim.scenario import make_scenario, with_overrides
from safebeam_sim.simulate import run_in_process

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run-v1.sblog"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    keys = {"antennas": 4, "users": 3, "slots": 75, "spec": {"sinr_db": [3, 4, 5]}}
    keys |= {"csi": {"delay_slots": 1, "loss": 0.1}, "traffic": {"stay_slots": 30, "away_slots": 9}}
    return run_in_process(make_scenario(keys), tmp_path_factory.mktemp("run"))


@pytest.fixture
def recording(tmp_path):
    """A cell whose name is a formula, with two users and then one."""
    hello = Hello("=1+1", CellSpec(7.0, 0.1, 0.1, error_variance=0.002))
    H = np.array([[1, 0.2j, 0], [0.1, 1, 1j]])
    cell, updates = Cell(hello), [Csi(0, H, (5, 9)), Csi(1, H[1:], (9,))]
    with LogWriter(tmp_path / "service.sblog", "service") as log:
        for message in [hello, *(m for update in updates for m in (update, cell.solve(update)))]:
            log.append("message", {"cell": hello.cell, "time_ms": 1.0, "frame": encode(message)})
    return log.path


def invoke(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_version_one_log_opens_and_replays(tmp_path):
    old = read_run(FIXTURE)
    (block,) = old.channels()
    assert (old.slots, old.scenario.method) == (6, "decomposition")
    assert np.allclose(sinr_db(block.H, block.W, np.array(0.1)), old.sinr_db)
    assert replay_run(FIXTURE, Changes("II"), tmp_path).served.all()


def test_a_replay_is_the_run_that_the_other_method_would_have_had(run, tmp_path):
    replayed = replay_run(run.path, Changes("III"), tmp_path)
    direct = run_in_process(with_overrides(run.scenario, {"controller.method": "III"}))
    assert np.allclose(replayed.sinr_db, direct.sinr_db, rtol=1e-9)
    assert not np.allclose(replayed.power, run.power)


def test_replay_shows_both_methods(run, tmp_path):
    output = invoke("replay", run.path.parent, "--method", "nominal", "--out", tmp_path)
    assert "recorded: bernstein" in output
    assert "replayed: nominal" in output


def test_a_service_recording_replays(recording, tmp_path):
    output = invoke("replay", recording, "--method", "exact", "--out", tmp_path / "out", "--json")
    document = json.loads(output)
    assert (document["rungs"], document["recorded"]["rungs"]) == ({"exact": 2}, {"bernstein": 2})
    assert document["mean_power"] < document["recorded"]["mean_power"]


@pytest.mark.parametrize(("suffix", "load"), [(".npz", np.load), (".MAT", scipy.io.loadmat)])
def test_exported_arrays_reproduce_the_sinr(run, recording, tmp_path, suffix, load):
    invoke("export", run.path, "--out", tmp_path / f"run{suffix}")
    arrays = dict(load(tmp_path / f"run{suffix}"))
    assert np.allclose(sinr_db(arrays["H"], arrays["W"], np.array(0.1)), arrays["sinr_db"])
    export_log(recording, tmp_path / f"service{suffix}")
    arrays = dict(load(tmp_path / f"service{suffix}"))
    assert arrays["present"].tolist() == [[1, 1], [1, 0]]
    assert arrays["W"].shape == (2, 3, 2)


def test_csv_has_a_row_for_each_present_user(run, tmp_path):
    export_log(run.path, tmp_path / "run.csv")
    table = rows(tmp_path / "run.csv")
    assert len(table) == run.present.sum() < run.present.size
    assert sum(int(row["in_outage"]) for row in table) == run.in_outage.sum()


def test_csv_keeps_a_cells_name_as_text(recording):
    invoke("export", recording)
    table = rows(recording.with_suffix(".csv"))
    assert [(row["cell"], row["user"]) for row in table] == [("'=1+1", user) for user in "599"]


def test_export_overwrites_nothing_and_names_its_formats(run, tmp_path):
    (tmp_path / "mine.csv").write_text("mine")
    with pytest.raises(ValueError, match="exists"):
        export_log(run.path, tmp_path / "mine.csv")
    with pytest.raises(ValueError, match=r"\.csv, \.npz, \.mat"):
        export_log(run.path, tmp_path / "run.xlsx")
    assert (tmp_path / "mine.csv").read_text() == "mine"
