"""The engine's own coordinates, and the way back from them.

Each user's channel is scaled to unit size and its noise to match, and the powers share one unit.
Beams are rows. Where errors are white, the optimum lies in the span of the channels, and working
there makes 64 antennas cost what K do.
"""

import math
from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import ADJOINT, PLAIN, multiply
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, inner, orthonormalise
from safebeam.problem import Problem


class Frame(NamedTuple):
    """A problem in n dimensions.

    With ``T = views[i]``, a beam w reaches user i with gain ``(e, 1)ᴴ T w`` for the unit error e.
    So the user's form is ``M = T Z Tᴴ = [[Q, r], [rᴴ, s]]``, and margins are functions of M.
    """

    views: Complexes  # (users, n + 1, n)
    white: bool  # each view is a multiple of the identity above the channel's row
    signs: Reals  # (users, users): Z_i = Σ_k signs[i, k] w_k w_kᴴ
    noise: Reals  # (users,)
    loading: Reals  # (users,) how many times its covariance the first beams guard against
    basis: Complexes  # (n, antennas) orthonormal rows, or no rows for the antennas themselves
    unit: float  # the caller's power for a power of one here


@kernel
def make_frame(problem: Problem, may_reduce: bool) -> Frame:
    num_users, n = problem.H.shape
    white = problem.root.size == 0
    channels, basis = problem.H, problem.H[:0]
    if may_reduce and white and n > num_users:
        basis = problem.H.copy()
        channels = orthonormalise(basis)
        n = num_users
        while n > 1 and inner(basis[n - 1], basis[n - 1]).real == 0:
            n -= 1
        basis = basis[:n]
    views = np.zeros((num_users, n + 1, n), np.complex128)
    signs = np.empty((num_users, num_users))
    noise, loading, unit = np.empty(num_users), np.empty(num_users), 0.0
    for i in range(num_users):
        size = 0.0
        for b in range(n):
            views[i, n, b] = channels[i, b]
            views[i, b, b] = problem.spread[i]
            for j in range(problem.root.shape[1]):
                views[i, j, b] = problem.spread[i] * problem.root[i, b, j]
        for j in range(n + 1):
            for b in range(n):
                size += abs2(views[i, j, b]) * (1.0 if j == n else 1 / n)
        size = size if size > 0 else problem.noise[i]
        scale = 1 / math.sqrt(size)
        for j in range(n + 1):
            for b in range(n):
                views[i, j, b] *= scale
        for k in range(num_users):
            signs[i, k] = 1 / problem.sinr[i] if k == i else -1.0
        noise[i] = problem.noise[i] / size
        loading[i] = 2 * problem.unit_variance[i] * (1 - math.log(problem.outage[i]))
        unit += noise[i] * problem.sinr[i]
    for i in range(num_users):
        noise[i] /= unit
    return Frame(views, white, signs, noise, loading, basis, unit)


@kernel
def enter(frame: Frame, rows: Complexes) -> Complexes:
    """The coordinates of channel rows, or of the conjugates of beams, projected on the frame."""
    if len(frame.basis) == 0:
        return rows.copy()
    inside = np.empty((len(rows), len(frame.basis)), np.complex128)
    multiply(rows, PLAIN, frame.basis, ADJOINT, inside)
    return inside


@kernel
def leave(frame: Frame, beams: Complexes, level: float) -> Complexes:
    """The caller's `W`, (antennas, users), from beams in the frame over their `level`."""
    num_users, n = beams.shape
    W = np.empty((frame.basis.shape[1], num_users), np.complex128)
    scaled = np.empty((n, num_users), np.complex128) if len(frame.basis) else W
    for a in range(n):
        for k in range(num_users):
            scaled[a, k] = beams[k, a] * math.sqrt(frame.unit / level)
    if len(frame.basis):
        multiply(frame.basis, ADJOINT, scaled, PLAIN, W)
    return W


@kernel
def lift(view: Complexes, white: bool, X: Complexes, R: Complexes) -> None:
    """``R ← Tᴴ X T``, so that ``tr(R Z) = tr(X M)``."""
    n = len(R)
    if not white:
        half = np.empty_like(view)
        multiply(X, PLAIN, view, PLAIN, half)
        multiply(view, ADJOINT, half, PLAIN, R)
        return
    spread = view[0, 0].real
    for a in range(n):
        h = view[n, a].conjugate()
        beside = spread * X[a, n] + X[n, n].real * h
        for b in range(n):
            R[a, b] = spread * (spread * X[a, b] + h * X[n, b]) + beside * view[n, b]
