"""The standard normal distribution's lower tail, for kernels."""

import math

from safebeam.numerics.compiled import lean_kernel


@lean_kernel
def tail(deviations: float) -> float:
    """The chance of lying so many standard deviations below the mean, or more."""
    return 0.5 * math.erfc(deviations / math.sqrt(2))


@lean_kernel
def deviations(chance: float) -> float:
    """The inverse of `tail`, by Newton's method on its logarithm, for chances up to 0.999."""
    wanted = math.log(max(min(chance, 0.999), 1e-250))
    depth = math.sqrt(-2 * wanted) - 1
    for _ in range(12):
        found = tail(depth)
        step = (math.log(found) - wanted) * found * math.sqrt(2 * math.pi) * math.exp(depth**2 / 2)
        depth += step
        if not abs(step) > 1e-4:
            break
    return depth
