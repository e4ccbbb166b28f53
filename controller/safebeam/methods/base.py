"""What every method provides."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from safebeam.arrays import Reals
from safebeam.assessment import Assessment
from safebeam.derivatives import Derivatives
from safebeam.problem import Problem


@dataclass(frozen=True, eq=False)
class Method:
    name: str
    errors: Literal["gaussian", "bounded", "any"]
    constants: Callable[[float, int, float], tuple[float, ...]]
    margins: Callable[[Assessment, Reals], Reals]
    derivatives: Derivatives | None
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
