"""Run the points of a grid that its journal lacks."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from pathlib import Path

from safebeam_sim.report.terminal import with_progress
from safebeam_sim.runs.shares import delivered_outage, promised_outage
from safebeam_sim.simulate import run_in_process
from safebeam_sim.studies.sweep import journal
from safebeam_sim.studies.sweep.grid import Grid, GridPoint
from safebeam_sim.studies.sweep.journal import Result, Sweep, UserResult

# `on_processes` or `on_dask`, with its options.
Workers = Callable[
    [Callable[[GridPoint], Result], Sequence[GridPoint]],
    Generator[tuple[GridPoint, Result], None, None],
]


def run_sweep(grid: Grid, path: Path, workers: Workers) -> Sweep:
    points = grid.points()
    done = {result.point for result in journal.resume(path, grid).results}
    if remaining := [point for point in points if point.number not in done]:
        with closing(workers(run_point, remaining)) as finished:
            for _, result in with_progress(finished, "Points", len(points), len(done)):
                journal.append(path, result)
    return journal.read_sweep(path)


def run_point(point: GridPoint) -> Result:
    try:
        run = run_in_process(point.scenario)
    except ValueError as error:
        raise ValueError(f"at {point.label}: {error}") from None
    each = run.outage_target, promised_outage(run), delivered_outage(run), run.goodputs
    return Result(
        point=point.number,
        mean_power=run.mean_power or 0.0,
        settle_slots=point.scenario.first_counted,
        users=[
            UserResult(
                outage_target=target, promised=promised, delivered=delivered, goodput=goodput
            )
            for target, promised, delivered, goodput in zip(*each, strict=True)
        ],
    )
