"""Beams without a promise: fixed directions, and the powers that come closest to the targets."""

import math
from typing import Any

import numpy as np
import osqp
from scipy import sparse

from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, cholesky, inner, solve_lower, solve_upper
from safebeam.problem import Problem

_THRIFT = 1e-3  # the cost of power in the QP, which keeps hopeless targets from drawing ever more
_INSIDE = 1 - 1e-9


class PowerLoading:
    """A warm-started QP for one size: ``min ‖A x - 1‖² + thrift ‖x‖²`` under both caps.

    ``x_k`` is user k's power over what it would need alone, and ``(A x)_i = 1`` says that user i's
    mean SINR meets its target. The QP's pattern is dense, so new numbers never need a new setup.
    """

    def __init__(self, num_users: int, num_antennas: int) -> None:
        rows = np.vstack([np.ones((num_antennas + 1, num_users)), np.eye(num_users)])
        upper = np.triu(np.ones((num_users, num_users)) + np.eye(num_users))
        limits = np.concatenate([np.ones(num_antennas + 1), np.full(num_users, np.inf)])
        self._qp: Any = osqp.OSQP()
        self._qp.setup(
            sparse.csc_matrix(upper),
            np.zeros(num_users),
            sparse.csc_matrix(rows),
            np.zeros(len(rows)),
            limits,
            verbose=False,
            max_iter=100,
            check_termination=10,
            adaptive_rho_interval=25,  # by default it depends on timing
            scaling=2,
        )

    def beams(self, problem: Problem) -> Complexes:
        W = _lone_beams(problem)
        quadratic, linear, constraints = _programme(problem, W)
        self._qp.update(Px=quadratic, q=linear, Ax=constraints)
        return _loaded(problem, W, self._qp.solve(raise_error=False).x)


def plain_beams(problem: Problem) -> Complexes:
    """For when there is no time for the QP: each user's power if alone, scaled into the caps."""
    return _loaded(problem, _lone_beams(problem), np.ones(len(problem.H)))


@kernel
def _lone_beams(problem: Problem) -> Complexes:
    """Regularised zero-forcing beams, each at the power that its user would need alone."""
    num_users, n = problem.H.shape
    units, sizes = np.zeros((num_users, n), np.complex128), np.zeros(num_users)
    for i in range(num_users):
        sizes[i] = math.sqrt(inner(problem.H[i], problem.H[i]).real)
        for a in range(n if 0 < sizes[i] < math.inf else 0):
            units[i, a] = problem.H[i, a] * (1 / sizes[i])
    gram = np.empty((num_users, num_users), np.complex128)
    for i in range(num_users):
        for k in range(i):
            gram[i, k] = inner(units[k], units[i])
        gram[i, i] = 1 + max(0.3 / problem.sinr[i], 1e-6)
    cholesky(gram)
    W, mix = np.zeros((n, num_users), np.complex128), np.empty(num_users, np.complex128)
    for k in range(num_users):
        for i in range(num_users):
            mix[i] = 1.0 if i == k else 0.0
        solve_lower(gram, mix)
        solve_upper(gram, mix)
        gain = 0.0
        for a in range(n):
            for i in range(num_users):
                W[a, k] += units[i, a].conjugate() * mix[i]
            gain += (units[k, a] * W[a, k]).real
        scale = math.sqrt(problem.sinr[k] * problem.noise[k]) / (gain * sizes[k])
        for a in range(n):
            W[a, k] *= scale if 0 < scale < 1e100 else 0.0
    return W


@kernel
def _programme(problem: Problem, W: Complexes) -> tuple[Reals, Reals, Reals]:
    """The entries of OSQP's P, q and A, column by column."""
    n, num_users = W.shape
    A = np.empty((num_users, num_users))
    quadratic, linear = np.zeros(num_users * (num_users + 1) // 2), np.zeros(num_users)
    constraints, entry = np.zeros((num_users, n + 2)), 0
    for k in range(num_users):
        for a in range(n):
            constraints[k, a] = min(abs2(W[a, k]) / problem.max_antenna_power[a], 1e6)
            constraints[k, n] += min(abs2(W[a, k]) / problem.max_power, 1e6)
        constraints[k, n + 1] = 1.0
        for i in range(num_users):
            gain = 0j
            for a in range(n):
                gain += problem.H[i, a] * W[a, k]
            leak = abs2(gain) / problem.noise[i]
            A[k, i] = 1.0 if i == k else -leak if leak < 1e4 else -1e4
            linear[k] -= A[k, i]
        for j in range(k + 1):
            for i in range(num_users):
                quadratic[entry] += A[j, i] * A[k, i]
            entry += 1
        quadratic[entry - 1] = quadratic[entry - 1] * (1 + 1e-9) + _THRIFT
    return quadratic, linear, constraints.ravel()


@kernel
def _loaded(problem: Problem, W: Complexes, shares: Reals) -> Complexes:
    """`W` with its powers times `shares`, less whatever OSQP's tolerance leaves above the caps."""
    total, room = 0.0, 1.0
    for a in range(len(W)):
        antenna = 0.0
        for k in range(len(shares)):
            W[a, k] *= math.sqrt(shares[k]) if 0 < shares[k] < 1e9 else 0.0
            antenna += abs2(W[a, k])
        total += antenna
        room = min(room, problem.max_antenna_power[a] / antenna, problem.max_power / total)
    for a in range(len(W)):
        for k in range(len(shares)):
            W[a, k] *= math.sqrt(room * _INSIDE)
    return W
