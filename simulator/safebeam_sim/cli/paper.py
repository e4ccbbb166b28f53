"""`safebeam-sim paper`."""

from pathlib import Path
from typing import Annotated

import typer

from safebeam_sim.cli.report import report
from safebeam_sim.studies.publishing import PAPER_FILE


def paper(
    quick: Annotated[
        bool, typer.Option("--quick", help="20 draws, and run times up to 4 antennas.")
    ] = False,
    draws: Annotated[
        int | None, typer.Option(min=1, help="Channel draws.", show_default="500")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the channels and errors.")] = 0,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes.", show_default="one a core")
    ] = None,
    out: Annotated[Path, typer.Option(help="Results go in a new folder here.")] = Path("runs"),
) -> None:
    """Reproduce the paper's Examples 1 to 4, and compare the counts with the paper's."""
    from safebeam_sim.results import new_directory
    from safebeam_sim.studies.paper.study import run_study

    out.mkdir(parents=True, exist_ok=True)  # fail now, and not after solving
    study = run_study(draws or (20 if quick else 500), seed, 4 if quick else 8, workers)
    directory = new_directory(out, "paper")
    study.save(directory / PAPER_FILE)
    report(directory)
