"""The `socp` method, whose variables are the beams themselves."""

import math

import cvxpy as cp
import numpy as np
from scipy.sparse import diags_array

from safebeam.design.conic import hermitian
from safebeam.design.conic.backend import Backend, Solved, zero_parameter
from safebeam.design.conic.scaled import Scaled
from safebeam.design.verify import CAP_SHARE
from safebeam.numerics.arrays import Complexes, Reals


class BeamProgram:
    """Least ``‖W‖²`` under the constraints of `safebeam.methods.socp`, with each hᴴw made real."""

    def __init__(self, num_users: int, num_antennas: int) -> None:
        size = 2 * num_antennas
        self._W = W = cp.Variable((size, num_users))  # real parts above imaginary parts
        self._h = [zero_parameter(2, size) for _ in range(num_users)]
        self._S = [zero_parameter(size, size) for _ in range(num_users)]
        self._factors = zero_parameter(num_users, 4)
        self._root_load = zero_parameter(num_antennas)
        constraints = []
        for i, (h, S) in enumerate(zip(self._h, self._S, strict=True)):
            a, b, root_sinr, floor = (self._factors[i, j] for j in range(4))
            signal_error, leakage, leakage_error = cp.Variable(), cp.Variable(), cp.Variable()
            others = [k for k in range(num_users) if k != i]
            constraints.append(cp.SOC(signal_error, S @ W[:, i]))
            for norm, rows in ((leakage, h), (leakage_error, S)):
                entries = cp.vec(rows @ W[:, others], order="F") if others else 0 * W[:1, 0]
                constraints.append(cp.SOC(norm, entries))
            needed = cp.hstack([root_sinr * leakage + b * leakage_error, floor])
            constraints.append(cp.SOC(h[0] @ W[:, i] - a * signal_error, needed))
        for antenna in range(num_antennas):
            row = self._root_load[antenna] * cp.vec(W[antenna::num_antennas], order="F")
            constraints.append(cp.SOC(cp.Constant(1.0), row))
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(W)), constraints)

    def solve(
        self, scaled: Scaled, coefficients: Reals, backend: Backend
    ) -> tuple[Complexes | None, float]:
        """The beams, if the solver converged, and a lower bound on the power."""
        for h, S, channel in zip(self._h, self._S, scaled.channel.conj().mT, strict=True):
            h.value = hermitian.real_form(channel[None, -1:])[..., 0]
            S.value = hermitian.real_form(channel[None, :-1])[..., 0]
        (a, b), root_sinr = coefficients, np.sqrt(scaled.sinr)
        floor = root_sinr * np.sqrt(scaled.noise)
        self._factors.value = np.column_stack([a, b * root_sinr, root_sinr, floor])
        self._root_load.value = np.sqrt(scaled.load / CAP_SHARE)
        outcome = backend.run(self.problem)
        if outcome is None:
            return None, 0.0
        outcome = _with_true_caps(outcome, self._W.shape)
        if not outcome.primal:
            return None, math.inf if _is_ray(outcome) else _lower_bound(outcome)
        real, imaginary = np.split(outcome.primal[self._W.id], 2)
        return real + 1j * imaginary, _lower_bound(outcome)


def _with_true_caps(outcome: Solved, shape: tuple[int, int]) -> Solved:
    """`outcome`, with the caps' cones, which come last, as wide as the caller set them."""
    b = outcome.data["b"].copy()
    b[-(shape[0] // 2) * (2 * shape[1] + 1) :] /= math.sqrt(CAP_SHARE)
    return outcome._replace(data={**outcome.data, "b": b})


def _in_cones(outcome: Solved, multipliers: Reals) -> Reals:
    """`multipliers`, with the first entry of each cone's raised to the norm of the rest."""
    raised = multipliers.copy()
    for cone in np.split(raised, np.cumsum(outcome.data["dims"].soc)[:-1]):
        cone[0] = max(cone[0], np.linalg.norm(cone[1:]))
    return raised


def _lower_bound(outcome: Solved) -> float:
    """For z in the cones, every feasible x has ``-bᵀz ≤ -(Aᵀz)ᵀx``.

    Beside W, x holds three norms per user. As ``‖[S h]‖ = 1``, each kind has length at most
    ``√K ‖W‖``; their share of Aᵀz is only the solver's residual.
    """
    z = _in_cones(outcome, outcome.multipliers)
    slope = outcome.data["A"].T @ z
    on_beams = outcome.data["P"].diagonal() > 0
    residual = slope[~on_beams]
    reach = np.linalg.norm(slope[on_beams]) + math.sqrt(len(residual)) * np.linalg.norm(residual)
    demand = -outcome.data["b"] @ z
    return float(demand / reach) ** 2 if demand > 0 and reach > 0 else 0.0


def _is_ray(outcome: Solved) -> bool:
    """Whether, with its residual removed, z is in the cones with ``Aᵀz = 0`` and ``bᵀz < 0``."""
    A, z = outcome.data["A"], outcome.multipliers
    sizes = outcome.data["dims"].soc
    # A solver leaves small multipliers, and not zeros, on cones that play no part.
    heads = z[np.cumsum(sizes) - sizes]
    z = z * np.repeat(heads > 1e-6 * heads.max(), sizes)
    for _ in range(3):
        # Each cone takes a share of the correction that fits the room it has.
        room = [c[0] - np.linalg.norm(c[1:]) for c in np.split(z, np.cumsum(sizes)[:-1])]
        moves = diags_array(np.repeat(room, sizes).clip(min=0)) @ A
        z = _in_cones(outcome, z - moves @ np.linalg.lstsq((A.T @ moves).toarray(), A.T @ z)[0])
    rounding = 1e-14 * np.linalg.norm(abs(A).T @ np.abs(z))
    return bool(np.linalg.norm(A.T @ z) <= rounding and outcome.data["b"] @ z < 0)
