"""Fills an empty kernel cache, in two child processes.

That takes half the time on two cores, and the 300 MB that Numba's compiler never gives back leave
with the children. Where they cannot run, kernels compile in this process when first called.
"""

import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

from safebeam.numerics.compiled import announce, cache_root, fingerprint

_IN_CHILD = "SAFEBEAM_PRECOMPILING"


@cache
def fill(primal_dual: bool) -> None:
    """Return once the kernels are cached, whichever process compiles them.

    Method I's `primal_dual` steps add a third to the wait, so only those who need them have it.
    """
    root = cache_root()
    if root is None or _IN_CHILD in os.environ or getattr(sys, "frozen", False):
        return
    version = fingerprint(Path(__file__).parents[1] / "precompile.py")
    for parts in [("search", "rest"), ("primal-dual",)][: 1 + primal_dual]:
        done = root / f"{version}.{parts[0]}"
        if not done.exists():
            announce()
            with suppress(OSError), FileLock(root / "lock"):
                if not done.exists() and _run_children(parts):
                    done.touch()


def _run_children(parts: tuple[str, ...]) -> bool:
    environment = os.environ | {_IN_CHILD: "1", "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with ExitStack() as stack:
        children = []
        for part in parts:
            command = [sys.executable, "-P", "-m", "safebeam.precompile", part]
            quiet = subprocess.DEVNULL
            child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment
            )
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
        return {child.wait() for child in children} == {0}
