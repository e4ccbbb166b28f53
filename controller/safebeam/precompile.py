"""What each of `kernel_cache`'s children compiles, by calling it on a small problem."""

import os
import sys
import threading
import time

import numpy as np

from safebeam.control import overload
from safebeam.control.fallback import Fallback
from safebeam.design.newton import engine
from safebeam.design.verify import verify
from safebeam.forecast import forecaster
from safebeam.methods import METHODS
from safebeam.methods.derivatives import EXPAND
from safebeam.methods.nominal import NOMINAL
from safebeam.methods.sphere import SPHERE
from safebeam.numerics.compiled import callback
from safebeam.problem import Problem, pose
from safebeam.spec import BoundedError, GaussianError, Spec


def _problem(bounded: bool = False) -> Problem:
    return pose(np.eye(2), Spec(0, 0.1, 1, BoundedError(0.01) if bounded else GaussianError(1e-4)))


def _search() -> None:
    engine.solve(_problem(), NOMINAL, None, 1)


def _primal_dual() -> None:
    engine.solve(_problem(), SPHERE, None, 1)


def _rest() -> None:
    problem = _problem()
    for method in METHODS:
        verify(_problem(method.bounded), method, problem.H)
        if method.derivatives is not None:
            callback(method.derivatives.expand, EXPAND)
    forecaster.warm_up(problem)
    Fallback(time.perf_counter).prepare([problem])
    overload.warm_up(problem)
    engine.fixed_directions(problem)


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    {"search": _search, "primal-dual": _primal_dual, "rest": _rest}[sys.argv[1]]()
