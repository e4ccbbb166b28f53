"""The `kernel` decorators: Numba compilation on first use.

The cache and the calls between kernels lean on Numba's internals. With a Numba whose internals
differ, kernels are compiled in its usual way, at every start.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import sigutils
from numba.core.ccallback import CFunc

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It releases the GIL, and division by zero never raises."""
    return _compile(function, _nrt=True)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that cannot allocate, and so does not count references either."""
    return _compile(function, _nrt=False)


@cache
def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile `function` now, so that kernels can call it through its `address`."""
    compiled = CFunc(function, sigutils.normalize_signature(signature), {}, dict(_OPTIONS))
    _cached(compiled, function).compile()
    return compiled


def _compile(function: Function, **options: bool) -> Function:
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    if (internals := _internals()) is None:
        return cast(Function, numba.njit(**options, **_OPTIONS)(function))
    dispatcher = internals[0](function, targetoptions={"nopython": True} | options | _OPTIONS)
    return cast(Function, _cached(dispatcher, function))


def _cached(compiled: Any, function: Callable[..., Any]) -> Any:
    if internals := _internals():
        compiled._cache = internals[1](function)
    return compiled


@cache
def _internals() -> tuple[Any, Any] | None:
    """The classes of a kernel and of its cache."""
    try:
        from safebeam.numerics.kernel_parts import Kernel
        from safebeam.numerics.kernel_store import KernelStore

        KernelStore(kernel)
    except Exception as error:  # private classes may change in any way
        logging.getLogger("safebeam").warning(
            "safebeam cannot cache its kernels with Numba %s (%s), so every start compiles them",
            numba.__version__,
            error,
        )
        return None
    return Kernel, KernelStore
