"""The `safebeam` command. Each subcommand is a function in a module of its own."""

import typer

from safebeam.cli import errors, health, keys, serve, solve
from safebeam.cli.compile import compile_kernels
from safebeam.cli.version import Version

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _overview(version: Version = False) -> None:
    """Downlink beams that keep each user's outage probability under a limit."""


app.command()(solve.solve)
app.command()(serve.serve)
app.command()(health.health)
app.command()(keys.keys)
app.command("compile")(compile_kernels)


def main() -> None:
    errors.run(app)
