"""Solve an experiment's draws, and measure the outage of the beams by sampling."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import safebeam as sb
from safebeam.design.solver import Solver
from safebeam.numerics.arrays import Complexes
from safebeam.problem import pose
from safebeam_sim.studies.paper.experiments import (
    NOISE_POWER,
    Experiment,
    Variant,
    channel,
    rayleigh,
)

NUM_ERROR_SAMPLES = 10_000

# What one design achieved on one draw at one SINR target.
TRIAL = np.dtype(
    [
        ("power", np.float32),  # infinite without beams
        ("rank", np.int8),  # the relaxation's highest; 0 where it is infeasible or unknown
        ("undecided", np.bool_),  # a convex design gave neither beams nor a proof
        ("outage", np.float32),  # the worst user's, sampled; NaN where not measured
    ]
)
Trials = NDArray[Any]


class Batch(NamedTuple):
    experiment: Experiment
    seed: int
    draws: range


@contextmanager
def expecting_unsafe_methods() -> Iterator[None]:
    """Silence the warning of the published forms, which a reproduction runs on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*published")
        yield


def solve_batch(batch: Batch) -> Trials:
    """`TRIAL`s of shape (designs, draws, targets)."""
    experiment = batch.experiment
    shape = (len(experiment.designs), len(batch.draws), len(experiment.targets_db))
    trials = np.full(shape, np.array((math.inf, 0, False, math.nan), TRIAL))
    with expecting_unsafe_methods():
        for index, draw in enumerate(batch.draws):
            H = channel(batch.seed, draw, experiment.num_users, experiment.num_antennas)
            rng = np.random.default_rng([batch.seed, draw])
            truths = H + _errors(experiment, rng) if experiment.sampled else None
            for design, row in zip(experiment.designs, trials[:, index], strict=True):
                _raise_target(experiment, design, H, truths, row)
    return trials


def sampled_outage(truths: Complexes, W: Complexes, sinr_db: float) -> float:
    """The worst user's share of `truths`, (samples, users, antennas), below the target."""
    num_samples, num_users, num_antennas = truths.shape
    received = (truths.reshape(-1, num_antennas) @ W).reshape(num_samples, num_users, num_users)
    gains = received.real**2 + received.imag**2
    signal = gains.diagonal(axis1=1, axis2=2)
    sinr = signal / (np.einsum("suk->su", gains) - signal + NOISE_POWER)
    return float((sinr < 10 ** (sinr_db / 10)).mean(axis=0).max())


def _raise_target(
    experiment: Experiment, design: Variant, H: Complexes, truths: Complexes | None, row: Trials
) -> None:
    """Fill `row` until the design fails: it then fails at every higher target too."""
    for index, sinr_db in enumerate(experiment.targets_db):
        spec = experiment.spec(design, sinr_db)
        if experiment.relax or not design.convex:
            solution = sb.solve(H, spec, design.method, bisection=design.bisection)
        else:
            problem = pose(H, spec)
            solution = Solver(design.method, "newton", problem.bounded).solve(
                problem, conic_time_s=0
            )
        if solution.status is sb.Status.INFEASIBLE or (solution.W is None and not design.convex):
            return
        outage = math.nan
        if truths is not None and solution.W is not None and sinr_db == experiment.pick_db:
            outage = sampled_outage(truths, solution.W, sinr_db)
        rank = solution.rank
        row[index] = (solution.power, 0 if rank is None else rank.max(), solution.W is None, outage)


def _errors(experiment: Experiment, rng: np.random.Generator) -> Complexes:
    shape = (NUM_ERROR_SAMPLES, experiment.num_users, experiment.num_antennas)
    error = experiment.error
    if isinstance(error, sb.BoundedError):
        unit = rng.uniform(-1, 1, shape) + 1j * rng.uniform(-1, 1, shape)
        return np.asarray(error.half_width * unit)
    return np.asarray(np.sqrt(error.covariance) * rayleigh(rng, *shape))
