"""Where compiled kernels are kept between starts, so that none is stale and no fault is fatal.

Numba's own cache misses edits to a callee in another file, belongs to one installation, and raises
on a damaged file or a full disk. Here a module's kernels are in a folder named by the hash of the
processor, the compiler, its code, and that of every safebeam module that it imports. Comments,
docstrings and layout are no part of the code.
"""

import ast
import hashlib
import os
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numba
from llvmlite import binding
from numba.core import caching, codegen

_PACKAGE = Path(__file__).parents[1]
_KEPT_VERSIONS = 3  # of a module, so that a few installations can share the cache


def cache_root() -> Path:
    """`SAFEBEAM_CACHE_DIR`, else safebeam's folder in the user's cache. It may not exist."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    root = Path(os.environ.get("SAFEBEAM_CACHE_DIR") or f"{user_cache}/safebeam")
    try:
        return root.expanduser()
    except RuntimeError:  # there is no home
        return Path(os.devnull)


def folder(path: Path) -> Path:
    """For the kernels of the module at `path`."""
    return cache_root() / f"{path.parent.name}.{path.stem}" / fingerprint(path)


def clear_stale() -> None:
    """Delete all but the versions of each module that were compiled last."""
    for module in cache_root().glob("*.*/"):
        with suppress(OSError):
            versions = sorted(module.glob(16 * "[0-9a-f]"), key=lambda each: each.stat().st_mtime)
            for stale in versions[:-_KEPT_VERSIONS]:
                shutil.rmtree(stale)


@cache
def fingerprint(path: Path) -> str:
    """A hash of all that decides the machine code of the module at `path`."""
    codes: dict[Path, bytes] = {}
    pending = [path]
    while pending:
        source = pending.pop()
        if source not in codes and source.is_file():
            codes[source], imported = _read(source)
            pending += imported
    return hashlib.sha256(_compiler().encode() + b"".join(codes.values())).hexdigest()[:16]


@cache
def _read(source: Path) -> tuple[bytes, list[Path]]:
    """A module's code, and the files that it may import."""
    tree, imported = ast.parse(source.read_bytes()), []
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("safebeam."):
            module = _PACKAGE.joinpath(*(node.module or "").split(".")[1:])
            imported += [module.with_suffix(".py"), module / "__init__.py"]
            imported += [module / f"{name.name}.py" for name in node.names]
    code = compile(tree, "", "exec", optimize=2)  # which drops the docstrings
    return _without_places(code).encode(), [path for path in imported if path.is_file()]


def _without_places(constant: object) -> str:
    if isinstance(constant, CodeType):
        inner = map(_without_places, constant.co_consts)
        return repr((constant.co_code, constant.co_names, constant.co_varnames, *inner))
    return repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)


@cache
def _compiler() -> str:
    name = numba.config.CPU_NAME or binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    features = codegen.get_host_cpu_features() if features is None else features
    # A frozen program has no sources, so its own date stands for them.
    built = Path(sys.executable).stat().st_mtime if getattr(sys, "frozen", False) else ""
    return f"{name} {features} {sys.version} {numba.__version__} {built}"


class _Locator(caching._CacheLocator):  # type: ignore[misc]
    def __init__(self, file: str) -> None:
        self._py_file = file

    def get_cache_path(self) -> str:
        return str(folder(Path(self._py_file)))

    def get_source_stamp(self) -> str:
        return fingerprint(Path(self._py_file))

    def get_disambiguator(self) -> str:
        return ""


class _Located(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """It ignores the locators that the host may have chosen for its own functions."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._locator, self._lineno = _Locator(function.__code__.co_filename), 0
        self._filename_base = self.get_filename_base(function.__qualname__, "")


class KernelStore(caching.FunctionCache):  # type: ignore[misc]
    """One kernel's cache. What cannot be loaded or saved is just compiled again."""

    _impl_class = _Located

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # saving reads the index too
            super().save_overload(signature, compiled)
