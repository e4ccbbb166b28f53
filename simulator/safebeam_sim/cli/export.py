"""The `export` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def export(
    log: Annotated[Path, Argument(help="A run's log or folder, or a log of `serve --record`.")],
    out: Annotated[
        Path | None,
        Option(help="A new .csv, .npz or .mat file.", show_default="a .csv beside the log"),
    ] = None,
) -> None:
    """Write a log as CSV, or as NPZ or MAT with its channels and beams."""
    from safebeam_sim.results import find_logs
    from safebeam_sim.runs.export import export_log

    log = find_logs(log)[0]
    out = out or log.with_suffix(".csv")
    export_log(log, out)
    print(f"Wrote {out}, from {log}")
