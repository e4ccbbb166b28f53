"""The `health` command."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from safebeam.cli.serve import DEFAULT_ENDPOINT


def health(
    connect: Annotated[str, Option(metavar="ENDPOINT", help="The controller.")] = DEFAULT_ENDPOINT,
    key: Annotated[
        Path | None, Option(help="Under CURVE: an allowed .key file, or the controller's own.")
    ] = None,
    server_key: Annotated[
        Path | None, Option(help="The controller's .pub file, unless --key is its own.")
    ] = None,
    timeout_s: Annotated[float, Option(min=0, help="How long to wait for an answer.")] = 2,
) -> None:
    """Print a controller's state as JSON. The exit code is 0 if it is ready, and 1 if not."""
    from safebeam_protocol.keys import ClientKeys
    from safebeam_protocol.probe import check_health

    if key is None and server_key is not None:
        raise ValueError("--server-key needs --key")
    keys = None if key is None else ClientKeys.load(key, server_key)
    state = check_health(connect, keys, timeout_s)
    if state is None:
        print(
            f"no answer from {connect} in {timeout_s:g} s: "
            "no controller is there, or the keys do not match",
            file=sys.stderr,
        )
        raise Exit(1)
    print(json.dumps(state._asdict()))
    raise Exit(0 if state.ready else 1)
