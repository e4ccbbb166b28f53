"""Beams without a promise: fixed directions, and the powers that come closest to the targets."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from safebeam.design.loading.prices import INSIDE
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, cholesky, inner, solve_lower, solve_upper
from safebeam.problem import Problem

THRIFT = 1e-3  # the cost of power, which keeps hopeless targets from drawing ever more
_STIFFNESS = 100.0  # of the caps; what they still yield is scaled away

Fit = Callable[[Reals, Reals], Reals]  # from A and C to x, as in `closest_beams`


def nnls_shares(gains: Reals, caps: Reals) -> Reals:
    """By Lawson and Hanson's NNLS, with the caps as stiff penalties."""
    from scipy.optimize import nnls  # slow to import, and only a prepared controller needs it

    num_users, shares = len(gains), np.ones(len(gains))
    system = np.zeros((2 * num_users + len(caps), num_users + len(caps)))  # with slacks for caps
    thrift = math.sqrt(THRIFT) * np.eye(num_users)
    system[:, :num_users] = np.vstack([gains, thrift, _STIFFNESS * caps])
    np.fill_diagonal(system[2 * num_users :, num_users:], 1.0)
    wanted = np.concatenate([shares, 0 * shares, np.full(len(caps), _STIFFNESS)])
    with suppress(RuntimeError):  # too many iterations
        shares = nnls(system, wanted)[0][:num_users].copy()
    return shares


def closest_beams(problem: Problem, fit: Fit = nnls_shares) -> Complexes:
    """The powers of ``min ‖A x - 1‖² + thrift ‖x‖²`` for ``x ≥ 0``, under the caps ``C x ≤ 1``.

    ``x_k`` is user k's power over what it would need alone, and ``(A x)_i = 1`` says that user i's
    mean SINR meets its target.
    """
    W = _lone_beams(problem)
    with np.errstate(all="ignore"):
        gains = -np.fmin(np.abs(problem.H @ W) ** 2 / problem.noise[:, None], 1e4)
        powers = np.abs(W) ** 2
        caps = np.vstack(
            [powers / problem.max_antenna_power[:, None], powers.sum(axis=0) / problem.max_power]
        )
    np.fill_diagonal(gains, 1.0)
    return _loaded(problem, W, fit(gains, np.fmin(caps[caps.any(axis=1)], 1e6)))


@kernel
def plain_beams(problem: Problem, H: Complexes) -> Complexes:
    """For each of the channels `H`, each user's power if alone, scaled into `problem`'s caps."""
    W, ones = np.empty((len(H), H.shape[2], H.shape[1]), np.complex128), np.ones(H.shape[1])
    for s in range(len(H)):
        one = Problem(H[s], *problem[1:])
        beams = _loaded(one, _lone_beams(one), ones)
        for a in range(len(beams)):
            for k in range(len(ones)):
                W[s, a, k] = beams[a, k]
    return W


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
def _loaded(problem: Problem, W: Complexes, shares: Reals) -> Complexes:
    """`W` with its powers times `shares`, scaled into the caps."""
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
            W[a, k] *= math.sqrt(room * INSIDE)
    return W
