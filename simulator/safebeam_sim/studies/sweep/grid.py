"""A sweep's points: a scenario, and the values that some of its keys take."""

import hashlib
import itertools
import json
import math
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from safebeam.design.solver import Solver
from safebeam_sim.radio import fit_to_trace
from safebeam_sim.scenario import Scenario, make_scenario, with_overrides
from safebeam_sim.scenario.model import RIVALS
from safebeam_sim.studies.store import Header

MAX_POINTS = 100_000

_RANGE = re.compile(r"(-?\d+)\.\.(-?\d+)")


class GridPoint(NamedTuple):
    number: int
    label: str
    scenario: Scenario


class Grid(Header):
    """All that decides a sweep's results.

    Attributes:
        scenario: The keys that the base scenario sets.
        axes: The values of each dotted key.
        traces: A digest of each file of measured channels.
    """

    KIND = "safebeam-sweep"
    VERSION = 1

    scenario: dict[str, Any]
    axes: dict[str, list[Any]]
    traces: dict[str, str]

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.to_text().encode()).hexdigest()[:8]

    def settings(self) -> list[dict[str, Any]]:
        """Each point's values; the last key changes fastest."""
        products = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, values, strict=True)) for values in products]

    def points(self) -> list[GridPoint]:
        """Every point's scenario, checked, so that a bad one is refused before any has run."""
        base, points = make_scenario(self.scenario), []
        for number, setting in enumerate(self.settings()):
            label = ", ".join(f"{key}={as_text(value)}" for key, value in setting.items())
            try:
                scenario = fit_to_trace(with_overrides(base, setting))
                if scenario.method not in RIVALS:
                    bounded = scenario.csi.stated_as_bounded
                    Solver(scenario.method, scenario.controller.engine, bounded)
            except ValueError as error:
                raise ValueError(f"at {label}: {error}") from None
            points.append(GridPoint(number, label, scenario))
        return points


def make_grid(scenario: Scenario, assignments: Sequence[str]) -> Grid:
    """The grid over `assignments`, each of the form ``key=value,value``."""
    axes: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise ValueError(f"--vary {assignment!r} must have the form KEY=VALUE,VALUE,...")
        key = key.lower()
        if key in axes:
            raise ValueError(f"--vary names {key} twice; give all its values at once")
        axes[key] = _values(text)
        if not axes[key] or len(set(map(as_text, axes[key]))) < len(axes[key]):
            raise ValueError(f"--vary {key} must list one or more values, each once")
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise ValueError(f"the grid has more than {MAX_POINTS:,} points")
    if "pad" in map(str.lower, map(as_text, axes.get("controller.method", []))):
        scenario = with_overrides(scenario, {"baseline": "pad"})  # so all points wait for it
    files = [str(file) for file in axes.get("trace.file", [scenario.trace.file]) if file]
    return Grid(
        scenario=scenario.model_dump(mode="json", exclude_unset=True),
        axes=axes,
        traces={file: _file_digest(Path(file)) for file in files},
    )


def as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _values(text: str) -> list[Any]:
    """``0..9``, TOML values between commas, or bare words between commas."""
    if match := _RANGE.fullmatch(text):
        return list(range(int(match[1]), int(match[2]) + 1)[: MAX_POINTS + 1])
    return _toml_values(text) or [
        value for word in map(str.strip, text.split(",")) for value in _toml_values(word) or [word]
    ]


def _toml_values(text: str) -> list[Any]:
    """Nothing where `text` is not TOML, or is a date, which no key takes."""
    try:
        return list(json.loads(json.dumps(tomllib.loads(f"values = [{text}]")["values"])))
    except (tomllib.TOMLDecodeError, TypeError):
        return []


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
