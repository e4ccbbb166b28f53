"""Newton's method on the transmit covariances, for what steps on the beams leave unproven.

This is a primal-dual interior-point method (the HKM direction, with Mehrotra's corrector) for the
relaxation: maximise t subject to ``F_i(Z_i) ≥ t noise_i``, ``W_k ⪰ 0`` and ``Σ tr W_k = 1``. It
takes tens of milliseconds at 8×8, so it never runs under a deadline. Its dual variables pass
through the same certificate as the beams' gradients.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from safebeam.design.newton.certificate import least_cost
from safebeam.design.newton.cones import Cones, SecondOrder, Semidefinite, unflatten
from safebeam.design.newton.frames import Frame
from safebeam.methods.base import Constants, Terms
from safebeam.numerics.arrays import Complexes, Reals

MAX_UNKNOWNS = 1200  # users × antennas²
_MAX_ITERATIONS = 50
_GAP = 1e-6


class Relaxed(NamedTuple):
    lower_bound: float  # in the frame's units
    covariances: Complexes | None  # (users, n, n), if the relaxation was solved


@dataclass
class _Block:
    """The same cone for every user, with slack ``coefficients.T @ variables``."""

    cone: type[Semidefinite | SecondOrder]
    coefficients: Reals  # (users, variables of a user, length)
    slack: Reals
    dual: Reals


class _Program:
    """The unknowns are each user's W_k and extra variables in a row, and then t."""

    def __init__(
        self, frame: Frame, write: Callable[[Terms, Constants], None], constants: Reals, cut: bool
    ) -> None:
        pairs = zip(frame.views, constants, strict=True)
        users = [Cones(view, write, row, cut) for view, row in pairs]
        self.frame = frame
        self.entries = users[0].size ** 2
        count = users[0].num_variables
        self.blocks = [
            self._block(cone, np.array([user.constraints[j][1][:count] for user in users]))
            for j, (cone, _) in enumerate(users[0].constraints)
        ]
        self.covariances = self._block(Semidefinite, np.empty((len(users), 0, self.entries)))
        self.covariances.slack /= len(users) * users[0].size
        self.covariances.dual *= len(users) * users[0].size
        # Row i, variable v of the users' own variables is Σ_k mixing[v, i, k] unknowns[k, v];
        # the level is the exception, and its place among the unknowns holds t in row 0.
        self.mixing = np.tile(np.eye(len(users)), (count, 1, 1))
        self.mixing[: self.entries] = frame.signs
        self.mixing[self.entries] = np.outer(frame.noise, np.eye(1, len(users)))
        self.unknowns = np.zeros((len(users), count))
        self.unknowns[:, : self.entries] = self.covariances.slack
        self.trace = np.zeros_like(self.unknowns)
        self.trace[:, : self.entries] = Semidefinite.identity(self.entries)

    @staticmethod
    def _block(cone: type[Semidefinite | SecondOrder], coefficients: Reals) -> _Block:
        start = np.tile(cone.identity(coefficients.shape[2]), (len(coefficients), 1))
        return _Block(cone, coefficients, start, start.copy())

    def slacks(self, unknowns: Reals) -> list[Reals]:
        own = np.einsum("vik,kv->iv", self.mixing, unknowns)[:, None, :]
        return [(own @ block.coefficients)[:, 0] for block in self.blocks] + [
            unknowns[:, : self.entries]
        ]

    def forces(self, duals: list[Reals]) -> Reals:
        """The derivative of ``Σ dual · slack`` in each user's own variables."""
        pairs = zip(self.blocks, duals, strict=False)
        parts = [(block.coefficients @ dual[:, :, None])[:, :, 0] for block, dual in pairs]
        return np.asarray(sum(parts))

    def factorise(self, inverses: list[Reals]) -> tuple[Reals, bool]:
        """The Schur complement of Newton's equations."""
        num_users, count = self.unknowns.shape
        own = sum(
            block.coefficients @ block.cone.triple(block.dual, inverse) @ block.coefficients.mT
            for block, inverse in zip(self.blocks, inverses, strict=False)
        )
        right = np.asarray(own)[:, :, None, :] * self.mixing.transpose(1, 2, 0)[:, None]
        H = self.mixing.mT @ right.transpose(1, 0, 2, 3).reshape(count, num_users, -1)
        H = np.ascontiguousarray(H.transpose(1, 0, 2)).reshape(num_users, count, num_users, count)
        for k, barrier in enumerate(Semidefinite.triple(self.covariances.dual, inverses[-1])):
            H[k, : self.entries, k, : self.entries] += barrier
            H[k, self.entries, k, self.entries] += k > 0
        H = H.reshape(num_users * count, -1)
        H.flat[:: len(H) + 1] *= 1 + 1e-14
        return cho_factor(H.T, lower=True, overwrite_a=True, check_finite=False)

    def step(self) -> None:
        blocks = [*self.blocks, self.covariances]
        inverses = [block.cone.inverse(block.slack) for block in blocks]
        residuals = [
            now - block.slack for now, block in zip(self.slacks(self.unknowns), blocks, strict=True)
        ]
        factor = self.factorise(inverses)
        normal = cho_solve(factor, self.trace.ravel(), check_finite=False).reshape(self.trace.shape)

        def direction(aims: list[Reals]) -> tuple[Reals, list[Reals], list[Reals], float, float]:
            """The step to duals of ``aim - triple(dual, slack⁻¹) dslack``, and how far to go."""
            pushes = [
                aim - block.cone.apply(block.dual, residual, inverse)
                for aim, block, residual, inverse in zip(
                    aims, blocks, residuals, inverses, strict=True
                )
            ]
            force = np.einsum("vik,iv->kv", self.mixing, self.forces(pushes))
            force[:, : self.entries] += pushes[-1]
            force[0, self.entries] += 1
            force -= self.trace * (np.vdot(force, normal) / np.vdot(self.trace, normal))
            move = cho_solve(factor, force.ravel(), check_finite=False).reshape(force.shape)
            move -= normal * (np.vdot(self.trace, move) / np.vdot(self.trace, normal))
            dslacks = [a + b for a, b in zip(self.slacks(move), residuals, strict=True)]
            dduals = [
                aim - block.dual - block.cone.apply(block.dual, dslack, inverse)
                for aim, block, dslack, inverse in zip(aims, blocks, dslacks, inverses, strict=True)
            ]
            primal = max(
                b.cone.closing_rate(b.slack, d) for b, d in zip(blocks, dslacks, strict=True)
            )
            dual = max(b.cone.closing_rate(b.dual, d) for b, d in zip(blocks, dduals, strict=True))
            return move, dslacks, dduals, 1 / max(1, primal / 0.95), 1 / max(1, dual / 0.95)

        _, dslacks, dduals, primal, dual = direction([0 * inverse for inverse in inverses])
        changes = list(zip(blocks, dslacks, dduals, inverses, strict=True))
        gap = sum(np.vdot(block.slack, block.dual) for block in blocks)
        reached = sum(
            np.vdot(b.slack + primal * ds, b.dual + dual * dd) for b, ds, dd, _ in changes
        )
        degree = sum(np.vdot(b.slack, inverse) for b, _, _, inverse in changes)
        barrier = (reached / gap) ** 2 * gap / degree
        aims = [barrier * inverse - b.cone.apply(dd, ds, inverse) for b, ds, dd, inverse in changes]
        move, dslacks, dduals, primal, dual = direction(aims)
        self.unknowns += primal * move
        for block, dslack, ddual in zip(blocks, dslacks, dduals, strict=True):
            block.slack += primal * dslack
            block.dual += dual * ddual

    def lower_bound(self) -> float:
        """The duals are supergradients, for the certificate, once no force acts on the extras."""
        forces = self.forces([block.dual for block in self.blocks])
        multipliers = -forces[:, self.entries]
        if np.abs(forces[:, self.entries + 1 :]).sum() > 1e-9 * multipliers.sum():
            return 0.0
        gradient = unflatten(forces[:, : self.entries] / multipliers[:, None])
        num_users, n, _ = gradient.shape
        anywhere = np.empty((0, n), np.complex128)
        return least_cost(
            self.frame, gradient, multipliers, np.ones(n), np.zeros(num_users), anywhere, math.inf
        )

    def level(self) -> float:
        """t, once the slacks are those of the unknowns; until then zero."""
        pairs = zip(self.slacks(self.unknowns), self.blocks, strict=False)
        settled = all(np.abs(now - block.slack).max() < 1e-9 for now, block in pairs)
        return float(self.unknowns[0, self.entries]) if settled else 0.0


def relax(
    frame: Frame,
    write: Callable[[Terms, Constants], None],
    constants: Reals,
    cut: bool = False,
    enough: float = math.inf,
) -> Relaxed:
    """Solve the relaxation of the margins that `write` describes, in an unreduced frame.

    Args:
        cut: Whether to tighten it by the chords of `Cones`, which need white errors.
        enough: A bound at which to stop.
    """
    program = _Program(frame, write, constants, cut)
    bound, level, covariances = 0.0, 0.0, program.covariances.slack
    for _ in range(_MAX_ITERATIONS):
        try:
            with np.errstate(all="raise", under="ignore"):
                program.step()
                bound = max(bound, program.lower_bound())
        except (np.linalg.LinAlgError, FloatingPointError):
            break  # rounding has caught up with the iterates
        if bound >= enough:
            return Relaxed(bound, None)
        if program.level() > level:
            level, covariances = program.level(), program.covariances.slack.copy()
        if bound * level > 1 - _GAP:
            break
    return Relaxed(bound, unflatten(covariances) / level if bound * level > 1 - 1e-3 else None)
