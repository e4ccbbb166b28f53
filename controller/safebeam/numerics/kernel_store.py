"""Where compiled kernels are kept between starts, so that none is stale and no fault is fatal.

Numba's own cache misses edits to a callee in another file, belongs to one installation, and raises
on a damaged file or a full disk. Here a module's kernels are in a folder named by the hash of the
processor, the compiler, its source, and that of every safebeam module that it imports.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import numba
from llvmlite import binding
from numba.core import caching, codegen

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from safebeam\.([\w.]+) import ([\w, ]*)", re.MULTILINE)


def cache_root() -> Path:
    """`SAFEBEAM_CACHE_DIR`, else safebeam's folder in the user's cache. It may not exist."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    root = Path(os.environ.get("SAFEBEAM_CACHE_DIR") or f"{user_cache}/safebeam")
    try:
        return root.expanduser()
    except RuntimeError:  # there is no home
        return Path(os.devnull)


@cache
def fingerprint(path: Path) -> str:
    """A hash of all that decides the machine code of the module at `path`."""
    sources: dict[Path, bytes] = {}
    pending = [path]
    while pending:
        source = pending.pop()
        if source not in sources and source.is_file():
            sources[source], imported = _read(source)
            pending += imported
    return hashlib.sha256(_compiler().encode() + b"".join(sources.values())).hexdigest()[:16]


@cache
def _read(source: Path) -> tuple[bytes, list[Path]]:
    """A module's text, and the files that it may import."""
    text, imported = source.read_bytes(), []
    for origin, names in _IMPORT.findall(text.decode()):
        module = _PACKAGE.joinpath(*origin.split("."))
        imported += [module.with_suffix(".py"), module / "__init__.py"]
        imported += [module / f"{name}.py" for name in names.split(", ")]
    return text, [path for path in imported if path.is_file()]


@cache
def _compiler() -> str:
    name = numba.config.CPU_NAME or binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    features = codegen.get_host_cpu_features() if features is None else features
    # A frozen program has no sources, so its own date stands for them.
    built = Path(sys.executable).stat().st_mtime if getattr(sys, "frozen", False) else ""
    return f"{name} {features} {sys.version} {numba.__version__} {built}"


class _Locator(caching._CacheLocator):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file, self._line = file, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self:
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(cache_root() / fingerprint(Path(self._py_file)))

    def get_source_stamp(self) -> str:
        return fingerprint(Path(self._py_file))

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Located(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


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
