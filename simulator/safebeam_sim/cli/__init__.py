"""The `safebeam-sim` command. Each subcommand is a function in a module of its own."""

import io
import sys

import typer

from safebeam.cli import errors
from safebeam.cli.version import Version
from safebeam_sim.cli import export, paper, profile, replay, report, run, sweep

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _overview(version: Version = False) -> None:
    """A simulated base station for the safebeam controller, and studies built on it."""


app.command(cls=run.RunCommand)(run.run)
app.command()(replay.replay)
app.command()(export.export)
app.command()(report.report)
app.command()(sweep.sweep)
app.command()(profile.profile)
app.command()(paper.paper)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for an encoding that lacks "×" or a name
    errors.run(app)
