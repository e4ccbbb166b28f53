"""The `keys` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def keys(
    names: Annotated[list[Path], Argument(help="Such as keys/controller keys/station.")],
) -> None:
    """Make a CURVE key pair for each name: NAME.key is secret, and NAME.pub is to hand out."""
    from safebeam_protocol.keys import create_keys

    for name in names:
        secret, public = create_keys(name)
        print(f"wrote {secret} (secret) and {public}")
