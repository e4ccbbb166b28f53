"""The table of methods. Adding one takes a module beside this and a line here."""

from safebeam.methods import bernstein, bounded, decomposition, exact, nominal, socp, sphere
from safebeam.methods.base import Method

METHODS = (
    sphere.METHOD,
    bernstein.METHOD,
    decomposition.METHOD,
    decomposition.PUBLISHED,
    decomposition.SOC,
    bounded.METHOD,
    bounded.PUBLISHED,
    bounded.SOC,
    exact.METHOD,
    socp.GAUSSIAN,
    socp.BOUNDED,
    nominal.METHOD,
)
_ALIASES = {"i": "sphere", "ii": "bernstein", "iii": "decomposition", "iv": "bounded"}


def find_method(name: str, bounded: bool) -> Method:
    """The method of this name or numeral, for bounded or Gaussian errors."""
    key = str(name).lower()
    named = [method for method in METHODS if method.name == _ALIASES.get(key, key)]
    if not named:
        names = ", ".join(dict.fromkeys(method.name for method in METHODS))
        raise ValueError(f"method {name!r} is unknown; choose from {names}, or I to IV")
    for method in named:
        if method.errors in ("any", "bounded" if bounded else "gaussian"):
            return method
    raise ValueError(f"method {name!r} needs a {'GaussianError' if bounded else 'BoundedError'}")
