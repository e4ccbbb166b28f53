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

from safebeam.compiled import announce, cache_root, fingerprint

IN_CHILD = "SAFEBEAM_PRECOMPILING"


@cache
def fill() -> None:
    """Return once this version's kernels are cached, whichever process compiles them."""
    root = cache_root()
    if root is None or IN_CHILD in os.environ or getattr(sys, "frozen", False):
        return
    done = root / f"{fingerprint(Path(__file__).with_name('precompile.py'))}.done"
    if done.exists():
        return
    announce()
    with suppress(OSError), FileLock(root / "lock"):
        if not done.exists() and _run_children():
            done.touch()


def _run_children() -> bool:
    environment = os.environ | {IN_CHILD: "1", "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with ExitStack() as stack:
        children = []
        for part in ("engine", "rest"):
            command = [sys.executable, "-P", "-m", "safebeam.precompile", part]
            quiet = subprocess.DEVNULL
            child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment
            )
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
        return not any([child.wait() for child in children])  # noqa: C419 (wait for both)
