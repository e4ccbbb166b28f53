"""The reference problems of cases.json, whose answers were computed independently."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import safebeam as sb


class Case(NamedTuple):
    name: str
    H: np.ndarray
    spec: sb.Spec
    expected: dict  # by method: feasible, relaxed_power, rank_one; for exact, power_at_most
    outage_check: dict | None  # beams W, and each user's true outage


def _decode(fields):
    if fields.keys() == {"re", "im"}:
        return np.array(fields["re"]) + 1j * np.array(fields["im"])
    return fields


def _case(fields):
    model = sb.BoundedError if "half_width" in fields["error"] else sb.GaussianError
    error = model(**fields["error"])
    spec = sb.Spec(fields["sinr_db"], fields["outage"], fields["noise_power"], error)
    return Case(fields["name"], fields["H"], spec, fields["expected"], fields.get("outage_check"))


_TEXT = Path(__file__).with_name("cases.json").read_text()
CASES = [_case(fields) for fields in json.loads(_TEXT, object_hook=_decode)]


def cases_and_methods(without=()):
    """Parameters `case, method` for every agreed answer."""
    return [
        pytest.param(case, method, id=f"{case.name}-{method}")
        for case in CASES
        for method in case.expected
        if method not in without
    ]


def rayleigh(seed, num_users, num_antennas):
    return (
        np.random.default_rng(seed).standard_normal((num_users, num_antennas, 2)) @ [1, 1j] / 2**0.5
    )
