"""The `kernel` decorator: Numba compilation, with a disk cache that is never stale.

Numba's own cache misses edits to a callee in another file, and fails where nothing is writable.
Here each module's kernels are cached in a folder named by the hash of its source and of every
safebeam module that it imports, and without a writable folder nothing is cached.
"""

import hashlib
import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("safebeam")
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from safebeam\.([\w.]+) import ([\w, ]*)", re.MULTILINE)

# Sums may be reordered and fused, which lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It releases the GIL, and division by zero never raises."""
    return _compile(function, "never")


def inlined(function: Function) -> Function:
    """A kernel that is compiled as part of its caller.

    Numba optimises all that a kernel calls once more, so layers with one caller slow the compile.
    """
    return _compile(function, "always")


def _compile(function: Function, inline: str) -> Function:
    with _cache_for(function) as cached:
        jit = numba.njit(cache=cached, nogil=True, inline=inline, no_cfunc_wrapper=True, **_OPTIONS)
        return cast(Function, jit(function))


@cache
def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile `function` now, so that kernels can call it through its `address`."""
    with _cache_for(function) as cached:
        return numba.cfunc(signature, cache=cached, **_OPTIONS)(function)


@contextmanager
def _cache_for(function: Callable[..., Any]) -> Iterator[bool]:
    """Point Numba at the cache folder of `function`'s module, and say whether there is one."""
    root, previous = cache_root(), numba.config.CACHE_DIR
    if root is not None:
        numba.config.CACHE_DIR = str(root / fingerprint(Path(function.__code__.co_filename)))
    try:
        yield root is not None
    finally:
        numba.config.CACHE_DIR = previous


@cache
def cache_root() -> Path | None:
    """`SAFEBEAM_CACHE_DIR`, else safebeam's folder in the user's cache; None if not writable."""
    try:
        user_cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        root = Path(os.environ.get("SAFEBEAM_CACHE_DIR") or f"{user_cache}/safebeam").expanduser()
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except (OSError, RuntimeError):
        return None
    return root


@cache
def fingerprint(path: Path) -> str:
    """A hash of this installation, the module at `path` and the safebeam modules behind it."""
    sources: dict[Path, bytes] = {}
    pending = [path]
    while pending:
        source = pending.pop()
        if source not in sources and source.is_file():
            sources[source] = source.read_bytes()
            for origin, names in _IMPORT.findall(sources[source].decode()):
                module = _PACKAGE.joinpath(*origin.split("."))
                pending += [module.with_suffix(".py"), module / "__init__.py"]
                pending += [module / f"{name}.py" for name in names.split(", ")]
    context = f"{_PACKAGE} {sys.version} {numba.__version__}".encode()
    return hashlib.sha256(context + b"".join(sources.values())).hexdigest()[:16]


@cache
def announce() -> None:
    """Explain the wait, once."""
    root = cache_root()
    _log.warning(
        "safebeam is compiling its kernels, which takes about a minute. %s",
        f"Later starts load them from {root}."
        if root
        else "Set SAFEBEAM_CACHE_DIR to a writable folder to keep them for later starts.",
    )


class _Announcer(event.Listener):  # type: ignore[misc]
    """Notices when a kernel is not in the cache."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith("safebeam."):
            announce()

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
