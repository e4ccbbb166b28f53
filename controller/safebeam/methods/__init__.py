"""The methods: one module each, and one line each in `METHODS`."""

from safebeam.methods import (
    bernstein,
    bounded,
    decomposition,
    exact,
    loading,
    nominal,
    socp,
    sphere,
)
from safebeam.methods.base import Method

__all__ = ["METHODS", "Method", "find_method", "only_bounded"]

METHODS = (
    sphere.SPHERE,
    bernstein.BERNSTEIN,
    decomposition.DECOMPOSITION,
    bounded.BOUNDED,
    decomposition.PUBLISHED,
    bounded.PUBLISHED,
    decomposition.SOC,
    bounded.SOC,
    exact.EXACT,
    loading.LOADING,
    socp.GAUSSIAN,
    socp.BOUNDED,
    nominal.NOMINAL,
)


def find_method(name: str, bounded: bool) -> Method:
    """The method called `name`, in any letter case, for bounded or for Gaussian errors."""
    named = _named(name)
    fitting = [m for m in METHODS if (m.bounded if bounded else m.gaussian)]
    for method in named:
        if method in fitting:
            return method
    errors = "bounded" if bounded else "Gaussian"
    fault = f"does not fit {errors} errors" if named else "is unknown"
    choices = ", ".join(m.name for m in fitting)
    raise ValueError(f"method {name!r} {fault}; for {errors} errors choose from {choices}")


def only_bounded(name: str) -> bool:
    """Whether the method called `name` is one for bounded errors alone."""
    named = _named(name)
    return bool(named) and not any(method.gaussian for method in named)


def _named(name: str) -> list[Method]:
    return [m for m in METHODS if str(name).lower() in (m.name, *map(str.lower, m.aliases))]
