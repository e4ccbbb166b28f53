"""Run every experiment, and store the results."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safebeam_sim.report.terminal import with_progress
from safebeam_sim.studies.paper import runtimes
from safebeam_sim.studies.paper.experiments import EXPERIMENTS, Experiment, Variant
from safebeam_sim.studies.paper.runtimes import Runtime
from safebeam_sim.studies.paper.trials import Batch, Trials, solve_batch
from safebeam_sim.studies.store import Header, open_arrays, save_arrays
from safebeam_sim.studies.workers import on_processes

_BATCH_DRAWS = 10


class Settings(Header):
    """The arrays are laid out by `EXPERIMENTS`, so changing those needs a new version."""

    KIND = "safebeam-paper"
    VERSION = 1

    num_draws: int
    seed: int
    elapsed_s: float
    runtimes: list[Runtime]


class Study(NamedTuple):
    settings: Settings
    arrays: dict[str, Trials]

    def trials(self, experiment: Experiment, design: Variant) -> Trials:
        """`TRIAL`s of shape (draws, targets)."""
        return self.arrays[_key(experiment, design)]

    def save(self, path: Path) -> None:
        save_arrays(path, self.settings, self.arrays)


def run_study(num_draws: int, seed: int, max_timed_size: int, num_workers: int | None) -> Study:
    start = time.perf_counter()
    # Timed first and alone, which also leaves compiled kernels for the workers to load.
    cases = runtimes.cases(max_timed_size)
    timed = [runtimes.measure(*case, seed) for case in with_progress(cases, "Timing", len(cases))]
    batches = [
        Batch(experiment, seed, range(num_draws)[first : first + _BATCH_DRAWS])
        for first in range(0, num_draws, _BATCH_DRAWS)
        for experiment in EXPERIMENTS
    ]
    finished = on_processes(solve_batch, batches, num_workers)
    solved = sorted(
        with_progress(finished, "Solving", len(batches)), key=lambda pair: pair[0].draws.start
    )
    arrays = {
        _key(experiment, design): np.concatenate(
            [trials[index] for batch, trials in solved if batch.experiment is experiment]
        )
        for experiment in EXPERIMENTS
        for index, design in enumerate(experiment.designs)
    }
    elapsed_s = time.perf_counter() - start
    return Study(
        Settings(num_draws=num_draws, seed=seed, elapsed_s=elapsed_s, runtimes=timed), arrays
    )


def read_study(path: Path) -> Study:
    with open_arrays(path) as arrays:
        settings = Settings.from_text(str(arrays["header"]), path)
        keys = [_key(each, design) for each in EXPERIMENTS for design in each.designs]
        return Study(settings, {key: arrays[key] for key in keys})


def _key(experiment: Experiment, design: Variant) -> str:
    return f"{experiment.name}.{design.name}"
