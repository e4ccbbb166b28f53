"""The methods: one module each, and one line each in `METHODS`."""

from safebeam.methods import bernstein, bounded, decomposition, exact, nominal, socp, sphere
from safebeam.methods.base import Method

__all__ = ["METHODS", "Method", "find_method"]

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
    socp.GAUSSIAN,
    socp.BOUNDED,
    nominal.NOMINAL,
)


def find_method(name: str, bounded: bool) -> Method:
    """The method called `name`, in any letter case, for bounded or for Gaussian errors."""
    wanted = str(name).lower()
    named = [m for m in METHODS if wanted in (m.name, *map(str.lower, m.aliases))]
    fitting = [m for m in METHODS if (m.bounded if bounded else m.gaussian)]
    for method in named:
        if method in fitting:
            return method
    errors = "bounded" if bounded else "Gaussian"
    fault = f"does not fit {errors} errors" if named else "is unknown"
    choices = ", ".join(m.name for m in fitting)
    raise ValueError(f"method {name!r} {fault}; for {errors} errors choose from {choices}")
