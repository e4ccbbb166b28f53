"""The `--version` option of both commands."""

from typing import Annotated

from typer import Exit, Option


def _show(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"safebeam {version('safebeam')}")
        raise Exit


Version = Annotated[
    bool, Option("--version", callback=_show, is_eager=True, help="Print the version and exit.")
]
