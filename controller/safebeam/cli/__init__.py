"""The `safebeam` command. Each subcommand is a function in a module of its own."""

import typer

from safebeam.cli import errors

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _overview() -> None:
    """Least-power downlink beams that keep each user's outage probability under a limit."""


def main() -> None:
    errors.run(app)
