"""The `kernel` decorators: Numba compilation on first use, cached by `kernel_store`."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import sigutils
from numba.core.ccallback import CFunc

from safebeam.numerics.kernel_store import KernelStore

Function = TypeVar("Function", bound=Callable[..., Any])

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


def lane_kernel(function: Function) -> Function:
    """A kernel on `lanes`, which only other kernels call. It cannot allocate."""
    return _compile(function, "never", _nrt=False, no_cpython_wrapper=True)


def lane_entry(function: Function) -> Function:
    """A kernel that Python calls to run `lane_kernel`s. It cannot allocate either."""
    return _compile(function, "never", _nrt=False)


def _compile(function: Function, inline: str, **options: bool) -> Function:
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(inline=inline, **options, **_OPTIONS)(function)
    dispatcher._cache = KernelStore(function)
    return cast(Function, dispatcher)


@cache
def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile `function` now, so that kernels can call it through its `address`."""
    compiled = CFunc(function, sigutils.normalize_signature(signature), {}, dict(_OPTIONS))
    compiled._cache = KernelStore(function)
    compiled.compile()
    return compiled
