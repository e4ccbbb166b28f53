"""What a profile records of each update, and the stages and percentiles that follow from it."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safebeam.numerics.arrays import Flags, Reals
from safebeam_sim.results import STAGES
from safebeam_sim.studies.store import Header, open_arrays, save_arrays

# Milliseconds from the first update's scheduled time, on the base station's clock.
_INSTANTS = ("scheduled", "started", "sent", "received")
# `STAGES` are durations, from the controller.
# An update without a reply of its own has NaN from `received` on.
SAMPLE = np.dtype([*((name, float) for name in (*_INSTANTS, *STAGES, "served")), ("rung", "U32")])
Samples = NDArray[Any]

PERCENTILES = {"p50": 50.0, "p99": 99.0, "p99.9": 99.9, "max": 100.0}


class Case(NamedTuple):
    """A warm case follows the same users; a cold one has new users in every update."""

    method: str
    engine: str
    num_antennas: int
    num_users: int
    warm: bool
    num_subbands: int = 1

    @property
    def configuration(self) -> str:
        band = f"{self.num_subbands} of " if self.num_subbands > 1 else ""
        return f"{self.method}, {self.engine}, {band}{self.num_antennas}×{self.num_users}"

    @property
    def start(self) -> str:
        return "warm" if self.warm else "cold"


class Settings(Header):
    KIND = "safebeam-profile"
    VERSION = 1

    period_ms: float
    budget_ms: float | None
    num_updates: int
    seed: int
    cases: list[Case]


class Profile(NamedTuple):
    settings: Settings
    samples: list[Samples]  # for each case

    def save(self, path: Path) -> None:
        save_arrays(path, self.settings, {"samples": np.stack(self.samples)})


def read_profile(path: Path) -> Profile:
    with open_arrays(path) as arrays:
        return Profile(Settings.from_text(str(arrays["header"]), path), list(arrays["samples"]))


def answered(samples: Samples) -> Flags:
    return np.asarray(~np.isnan(samples["received"]))


def latency_ms(samples: Samples) -> Reals:
    """From each update's scheduled time until beams at least as fresh as it arrived.

    Counting from the schedule, and keeping the updates that a newer one superseded, makes a stall
    weigh as many updates as it held up.
    """
    received = np.nan_to_num(samples["received"], nan=math.inf)
    return np.asarray(np.minimum.accumulate(received[::-1])[::-1] - samples["scheduled"])


def late(samples: Samples, period_ms: float) -> Flags:
    """The updates whose own beams did not arrive within their slot."""
    return ~answered(samples) | (latency_ms(samples) > period_ms)


def stages_ms(samples: Samples) -> dict[str, Reals]:
    """Each stage's time, in the order in which an update passes through them."""
    inside = {name: samples[name] for name in STAGES}
    outside = np.maximum(samples["received"] - samples["started"] - sum(inside.values()), 0)
    # The controller can start on an update before the call that sent it has returned.
    encode = np.fmin(samples["sent"] - samples["started"], outside)
    return {
        "lag": samples["started"] - samples["scheduled"],
        "encode": encode,
        "transport": outside - encode,
        **inside,
    }


def percentile(times: Reals, rank: float) -> float | None:
    """The nearest-rank percentile of the known `times`; None if too few are known to show it."""
    known = times[~np.isnan(times)]
    needed = 1 if rank in (50, 100) else round(100 / (100 - rank))
    if len(known) < needed:
        return None
    return float(np.sort(known)[math.ceil(round(len(known) * rank / 100, 6)) - 1])
