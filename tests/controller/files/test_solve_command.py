import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import safebeam as sb
from safebeam.cli import main

TRACE = np.array([[[1, 1j]], [[0, 0]]])
SPEC = "--sinr-db 0 --outage 0.1 --noise-power 1 --error-var 0"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("h.npz", H=TRACE)

    def run(arguments):
        monkeypatch.setattr("sys.argv", ["safebeam", "solve", *arguments.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_json(command):
    code, out, _ = command(f"h.npz {SPEC} --json")
    slots = [(slot["status"], slot["power"]) for slot in json.loads(out)]
    assert (code, slots) == (0, [("optimal", pytest.approx(0.5)), ("infeasible", None)])


@pytest.mark.parametrize(("name", "load"), [("w.npz", np.load), ("w.MAT", loadmat)])
def test_beams_are_written(command, name, load):
    assert "1 optimal, 1 infeasible" in command(f"h.npz {SPEC} --out {name}")[1]
    W = load(name)["W"]
    assert sb.outage_probability(TRACE[0], W[0], sb.Spec(0, 0.1, 1, sb.GaussianError(0))) == 0
    assert np.isnan(W[1]).all()


def test_version_1_fields_are_still_written(command):
    command(f"h.npz {SPEC} --out w.npz")
    old, new = np.load(Path(__file__).with_name("beams_v1.npz")), np.load("w.npz")
    for field in old:
        assert (new[field].shape, new[field].dtype) == (old[field].shape, old[field].dtype)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"absent.npz {SPEC}", "absent.npz: No such file"),
        (f"h.npz {SPEC} --outage 2", "outage must be in"),
        (f"h.npz {SPEC} --sinr-db high", "--sinr-db"),
        (f"h.npz {SPEC} --sinr-db 1,2", "sinr_db has 2 values"),
        (f"h.npz {SPEC} --method IV", "method"),
        (f"h.npz {SPEC} --error-half-width 1", "either"),
        (f"h.npz {SPEC} --out h.npz", "overwrite"),
        (f"h.npz {SPEC} --out w.txt", ".npz or .mat"),
        (f"h.npz {SPEC} --out absent/w.npz", "folder"),
    ],
)
def test_bad_input_gets_one_line(command, arguments, message):
    code, out, err = command(arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    np.testing.assert_array_equal(np.load("h.npz")["H"], TRACE)
