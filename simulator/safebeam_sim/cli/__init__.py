"""The `safebeam-sim` command. Each subcommand is a function in a module of its own."""

import typer

from safebeam.cli import errors

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _overview() -> None:
    """A simulated base station for the safebeam controller, and studies built on it."""


def main() -> None:
    errors.run(app)
