"""Where the iterations begin: directions from uplink-downlink duality, and a warm correction."""

import math

import numpy as np

from safebeam.design.newton.balance import Balance, balance
from safebeam.design.newton.frames import Frame, enter
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import ADJOINT, PLAIN, multiply
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, cholesky, inner, solve_lower, solve_upper

_ROUNDS = 4
_ALIKE = 0.8  # an old beam corrects a new one if their first directions overlap this much


@kernel
def first_directions(frame: Frame, channels: Complexes) -> Complexes:
    """Unit rows ``u_k ∝ (I + Σ_i λ_i (h_i h_iᴴ + loading_i C_i))⁻¹ h_k``.

    The uplink powers λ follow a few rounds of ``λ_k ← γ_k / (h_kᴴ A_k⁻¹ h_k)``, where A_k is that
    matrix without user k's own channel. Without errors they tend to the nominal optimum.
    """
    num_users, n = channels.shape
    guards = np.zeros((num_users, n, n), np.complex128)
    uplink = np.empty(num_users)
    for i in range(num_users):
        if frame.white:
            for a in range(n):
                guards[i, a, a] = abs2(frame.views[i, 0, 0])
        else:
            multiply(frame.views[i, :n], ADJOINT, frame.views[i, :n], PLAIN, guards[i])
        for a in range(n):
            for b in range(a + 1):
                own = channels[i, a].conjugate() * channels[i, b]
                guards[i, a, b] = own + frame.loading[i] * guards[i, a, b]
        uplink[i] = 1 / frame.signs[i, i]
    A, directions = np.empty((n, n), np.complex128), np.empty((num_users, n), np.complex128)
    for _ in range(_ROUNDS):
        for a in range(n):
            for b in range(a + 1):
                total = 1 + 0j if a == b else 0j
                for i in range(num_users):
                    total += uplink[i] * guards[i, a, b]
                A[a, b] = total
        cholesky(A)
        for k in range(num_users):
            for a in range(n):
                directions[k, a] = channels[k, a].conjugate()
            solve_lower(A, directions[k])
            gain = inner(directions[k], directions[k]).real
            uplink[k] = min(max(1 / gain - uplink[k], 1.0) / frame.signs[k, k], 1e12)
    for k in range(num_users):
        solve_upper(A, directions[k])
        if not inner(directions[k], directions[k]).real > 0:
            directions[k, k % n] = 1.0
        _normalise(directions[k])
    return directions


@kernel
def start_directions(frame: Frame, old_H: Complexes, old_W: Complexes) -> Complexes:
    """The first directions, each moved by as much as an earlier optimum differed from its own.

    The first directions follow the channel's change, and the difference changes slowly.
    """
    num_users, _, n = frame.views.shape
    channels = np.empty((num_users, n), np.complex128)
    for i in range(num_users):
        for a in range(n):
            channels[i, a] = frame.views[i, n, a]
    directions = first_directions(frame, channels)
    if old_W.size == 0:
        return directions
    conjugates = np.empty((num_users, len(old_W)), np.complex128)
    for k in range(num_users):
        for a in range(len(old_W)):
            conjugates[k, a] = old_W[a, k].conjugate()
    old_channels, old_beams = enter(frame, old_H), enter(frame, conjugates)
    for k in range(num_users):
        _normalise(old_channels[k])
        size = math.sqrt(inner(channels[k], channels[k]).real)
        for a in range(n):
            old_channels[k, a] *= size
            old_beams[k, a] = old_beams[k, a].conjugate()
        _normalise(old_beams[k])
    old_directions = first_directions(frame, old_channels)
    for k in range(num_users):
        turn = inner(old_directions[k], directions[k])
        along = inner(old_beams[k], old_directions[k])
        if abs2(turn) > _ALIKE and abs2(along) > 0:
            turn *= 1 / math.sqrt(abs2(turn))
            along *= 1 / math.sqrt(abs2(along))
            for a in range(n):
                directions[k, a] += turn * (along * old_beams[k, a] - old_directions[k, a])
            _normalise(directions[k])
    return directions


@kernel
def first_balance(frame: Frame, directions: Complexes, prices: Reals) -> Balance:
    """Powers that balance the margins' means."""
    num_users, n = directions.shape
    gradient = np.empty((num_users, n, n), np.complex128)
    for i in range(num_users):
        multiply(frame.views[i], ADJOINT, frame.views[i], PLAIN, gradient[i])
    return balance(frame, gradient, np.zeros(num_users), directions, prices)


@kernel
def _normalise(row: Complexes) -> None:
    """Scale to unit length. A row of zeros stays as it is."""
    square = inner(row, row).real
    scale = 1 / math.sqrt(square) if square > 0 else 0.0
    for a in range(len(row)):
        row[a] *= scale
