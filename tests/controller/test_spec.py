import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import safebeam as sb

SPEC = sb.Spec(7, 0.1, 0.1, sb.GaussianError(0.002))
H = np.eye(2, 3)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("sinr_db", np.nan),
        ("sinr_db", 1e4),
        ("sinr_db", "high"),
        ("sinr_db", [[1, 2]]),
        ("sinr_db", [1, 2, 3]),
        ("outage", 0),
        ("outage", 1.01),
        ("outage", []),
        ("noise_power", 0),
        ("noise_power", 1j),
        ("max_power", -1),
        ("max_power", [1, 2]),
        ("max_antenna_power", [1, 1]),
        ("priority", 0),
        ("error", 0.002),
        ("error", None),
    ],
)
def test_a_bad_field_is_named(field, value):
    with pytest.raises(ValueError, match=field):
        sb.solve(H, replace(SPEC, **{field: value}))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sb.GaussianError(-1), "variance"),
        (lambda: sb.GaussianError([1, 1, 1]), "variance has 3 values"),
        (lambda: sb.GaussianError(np.diag([1, 1, -1e-3])), "not positive semidefinite"),
        (lambda: sb.GaussianError(np.triu(np.ones((3, 3)))), "not Hermitian"),
        (lambda: sb.GaussianError(np.ones((2, 3))), "covariance must have shape"),
        (lambda: sb.GaussianError(np.eye(2)), "3 antennas"),
        (lambda: sb.BoundedError(-1), "half_width"),
        (lambda: sb.BoundedError(0.1, 0.02), "cannot exceed"),
    ],
)
def test_a_bad_error_model_is_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        sb.solve(H, replace(SPEC, error=make()))


@pytest.mark.parametrize("channel", [[1, 2], [[np.inf]], [[1], [1, 2]], np.zeros((0, 2)), [["a"]]])
def test_a_bad_channel_is_named(channel):
    with pytest.raises(ValueError, match=r"^H "):
        sb.solve(channel, SPEC)


@pytest.mark.parametrize(
    ("method", "engine", "cause"),
    [
        ("IV", "auto", "does not fit Gaussian"),
        ("best", "auto", "method 'best' is unknown"),
        ("II", "fast", "engine 'fast' is unknown"),
        ("exact", "conic", "use 'newton'"),
        ("socp", "newton", "use 'conic'"),
    ],
)
def test_a_bad_choice_is_named(method, engine, cause):
    with pytest.raises(ValueError, match=cause):
        sb.solve(H, SPEC, method, engine)


def test_a_spec_is_required():
    with pytest.raises(ValueError, match="spec must be a Spec"):
        sb.solve(H, {"sinr_db": 7})


def test_a_spec_does_not_follow_the_callers_array():
    targets = np.array([3.0, 4.0])
    spec = replace(SPEC, sinr_db=targets)
    targets[0] = 50
    assert spec.sinr_db.tolist() == [3, 4]


def test_importing_loads_nothing_heavy():
    heavy = "{'cvxpy', 'matplotlib', 'zmq'}"
    program = f"import sys, safebeam; sys.exit(', '.join({heavy} & set(sys.modules)) or None)"
    subprocess.run([sys.executable, "-c", program], check=True)
