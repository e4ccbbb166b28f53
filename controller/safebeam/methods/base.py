"""What defines a method.

In the paper's notation, user i's true channel is ``h + S e`` and ``Z = W_i/γ_i - Σ_{k≠i} W_k``.
A method asks for ``F(Z) ≥ σ²``, where its margin F depends on ``s = hᴴZh``, ``r = S Z h`` and
``Q = S Z S``. For bounded errors ``S = εI``, and Q and r are taken in their real form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from safebeam.methods.assessment import Assessment
from safebeam.methods.derivatives import Derivatives
from safebeam.numerics.arrays import Reals
from safebeam.problem import Problem

# Numbers for the Newton engine, and CVXPY parameters for the conic one.
Constants = Sequence[Any]


class Terms(Protocol):
    """A concave margin under construction. It starts as s; each engine turns its terms into cones.

    `Q`, `r` and `real_Q` hold linear maps, whose last axis runs over the engine's variables.
    """

    Q: Reals  # real coordinates of Q that keep its norm
    r: Reals  # the real and imaginary parts of r
    real_Q: Reals  # [[Re Q, -Im Q], [Im Q, Re Q]]

    def add_trace(self, factor: Any = ..., /) -> None:
        """Add ``tr Q``, or a multiple of it."""

    def subtract_norm(self, factor: Any, /, *parts: Reals) -> None:
        """Subtract `factor` times the norm of all `parts` together."""

    def subtract_negative_eigenvalue(self, factor: Any, /) -> None:
        """Subtract `factor` times ``λ⁺(Q) = max(0, -λ_min(Q))``."""

    def minimise_over_ball(self, squared_radius: Any, /) -> None:
        """Add the least ``eᴴQe + 2 Re eᴴr`` over a ball."""


@dataclass(frozen=True, eq=False)
class Method:
    """One way to turn the outage constraint into something that can be solved.

    Attributes:
        name: The full name.
        constants: One user's coefficients in the margin, from its outage limit, the number of
            antennas, and the variance of each real component of e.
        margins: Each user's F over its noise, from beams and constants, for the verifier.
        constraints: Writes F as `Terms`, for the relaxation. None if F is not concave in Z.
        derivatives: For the Newton engine. None if the method is conic only.
        aliases: Other names.
        gaussian: Whether it fits Gaussian errors.
        bounded: Whether it fits bounded errors.
        safe: Whether meeting its constraint proves the outage limit.
        fixed_directions: Whether it optimises only the powers.
    """

    name: str
    constants: Callable[[float, int, float], tuple[float, ...]]
    margins: Callable[[Assessment, Reals], Reals]
    constraints: Callable[[Terms, Constants], None] | None
    derivatives: Derivatives | None
    aliases: tuple[str, ...] = ()
    gaussian: bool = True
    bounded: bool = False
    safe: bool = True
    fixed_directions: bool = False

    def constants_for(self, problem: Problem) -> Reals:
        """Each user's constants, (users, constants)."""
        levels, variances = problem.outage.tobytes(), problem.unit_variance.tobytes()
        return _constants(self, levels, problem.H.shape[1], variances)


@lru_cache(maxsize=256)
def _constants(method: Method, levels: bytes, num_antennas: int, variances: bytes) -> Reals:
    users = zip(np.frombuffer(levels).tolist(), np.frombuffer(variances).tolist(), strict=True)
    return np.array([method.constants(rho, num_antennas, variance) for rho, variance in users])
