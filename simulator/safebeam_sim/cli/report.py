"""`safebeam-sim report`."""

from pathlib import Path
from typing import Annotated

import typer

from safebeam_sim.report.terminal import show_page
from safebeam_sim.studies.publishing import publish


def report(
    path: Annotated[
        Path, typer.Argument(help="A run's or a study's folder, a log, or a folder of those.")
    ] = Path("runs"),
) -> None:
    """Rebuild the HTML page and the figures of a run or a study; by default, of the newest."""
    show_page(*publish(path))
