"""Cone constraints as plain coefficient arrays, and the algebra that an interior-point step needs.

Hermitian matrices are flattened as ``Re X + Im X``, which keeps inner products. The algebra takes
stacks of vectors, one for each user.
"""

import math
from collections.abc import Callable

import numpy as np

from safebeam.methods.base import Constants, Terms
from safebeam.numerics.arrays import Complexes, Reals


def flatten(X: Complexes) -> Reals:
    return (X.real + X.imag).reshape(*X.shape[:-2], -1)


def unflatten(x: Reals) -> Complexes:
    n = math.isqrt(x.shape[-1])
    square = x.reshape(*x.shape[:-1], n, n)
    return np.asarray(((1 + 1j) * square + (1 - 1j) * square.mT) / 2, np.complex128)


class _LoneBeam:
    """The margin of one beam, which the user sees as `seen`: `Terms` in plain numbers."""

    def __init__(self, seen: Complexes) -> None:
        self.margin = float(abs(seen[-1]) ** 2)
        self.Q = self.real_Q = np.array([np.vdot(seen[:-1], seen[:-1]).real])
        self.r = np.sqrt(self.Q * self.margin)

    def add_trace(self, factor: float = 1.0) -> None:
        self.margin += factor * self.Q.item()

    def subtract_norm(self, factor: float, *parts: Reals) -> None:
        self.margin -= factor * math.hypot(*np.concatenate(parts))

    def subtract_negative_eigenvalue(self, factor: float) -> None:
        """It has none."""

    def minimise_over_ball(self, squared_radius: float) -> None:
        raise NotImplementedError("a ball's relaxation needs no cut")


class Cones:
    """One user's constraint ``F ≥ level`` as cones: the `Terms` that a method writes its margin in.

    The user's variables are the entries of its Z, then the level, then one or two for each term.
    """

    def __init__(
        self,
        view: Complexes,
        method: Callable[[Terms, Constants], None],
        constants: Reals,
        cut: bool = False,
    ) -> None:
        n = self.size = view.shape[1]
        self._variables = np.eye(n * n + 2 * n + 4)
        self.num_variables = n * n + 1
        self.constraints: list[tuple[type[Semidefinite | SecondOrder], Reals]] = []
        self._M = view @ unflatten(self._variables[:, : n * n]) @ view.conj().T
        Q, r = self._M[:, :n, :n], self._M[:, :n, n]
        self.Q, self.r = flatten(Q).T, np.hstack([r.real, r.imag]).T
        self.real_Q = np.block([[Q.real, -Q.imag], [Q.imag, Q.real]]).transpose(1, 2, 0)
        self._excess = self._M[:, n, n].real - self._variables[n * n]
        method(self, constants.tolist())
        self.constraints.append((SecondOrder, self._excess[:, None]))
        if cut:
            self.constraints.append((SecondOrder, self._chord(view, method, constants)[:, None]))

    def _chord(
        self, view: Complexes, method: Callable[[Terms, Constants], None], constants: Reals
    ) -> Reals:
        """A linear bound on the margin that holds for beams, and cuts off some of higher rank.

        With white errors, a lone unit beam's margin is convex in its gain ``|hᴴ u|²``, and so lies
        under the chord from no gain to all of it. A user's Z has one positive eigenvalue at most,
        and the others cost the margin at least their mean, which is more than they cost the chord.
        """
        h = view[-1].conj()
        along = h / (np.linalg.norm(h) or 1.0)
        across = np.linalg.svd(view[-1:])[2][-1].conj()
        lone = [_LoneBeam(view @ direction) for direction in (along, across)]
        for beam in lone:
            method(beam, constants.tolist())
        full, empty = (beam.margin for beam in lone)
        R = empty * np.eye(self.size) + (full - empty) * np.outer(along, along.conj())
        return np.append(flatten(R), -np.eye(1, len(self._variables) - self.size**2))

    def add_trace(self, factor: float = 1.0) -> None:
        self._excess += factor * np.trace(self.real_Q) / 2

    def subtract_norm(self, factor: float, *parts: Reals) -> None:
        self.constraints.append(
            (SecondOrder, np.vstack([self._loss(), factor * np.vstack(parts)]).T)
        )

    def subtract_negative_eigenvalue(self, factor: float) -> None:
        shift = self._loss()
        matrix = factor * self._M[:, :-1, :-1] + shift[:, None, None] * np.eye(self.size)
        self.constraints += [(SecondOrder, shift[:, None]), (Semidefinite, flatten(matrix))]

    def minimise_over_ball(self, squared_radius: float) -> None:
        """By the S-lemma, on the ball scaled to radius one."""
        shift, scale = self._loss(), np.append(np.full(self.size, math.sqrt(squared_radius)), 1.0)
        matrix = self._M * np.outer(scale, scale) + shift[:, None, None] * np.eye(self.size + 1)
        matrix[:, -1, -1] = self._loss()
        self.constraints += [(SecondOrder, shift[:, None]), (Semidefinite, flatten(matrix))]

    def _loss(self) -> Reals:
        """A new variable, subtracted from the margin."""
        variable: Reals = self._variables[self.num_variables]
        self.num_variables += 1
        self._excess -= variable
        return variable


class Semidefinite:
    @staticmethod
    def identity(length: int) -> Reals:
        return np.eye(math.isqrt(length)).ravel()

    @staticmethod
    def inverse(x: Reals) -> Reals:
        return flatten(np.asarray(np.linalg.inv(unflatten(x)), np.complex128))

    @staticmethod
    def triple(x: Reals, y: Reals) -> Reals:
        """The matrix of ``D ↦ (X D Y + Y D X) / 2``."""
        X, Y = unflatten(x), unflatten(y)
        both = X[:, :, None, :, None] * Y.mT[:, None, :, None, :]
        both += both.transpose(0, 2, 1, 4, 3).conj()
        matrix: Reals = (both.real + both.imag.mT).reshape(*x.shape, -1) / 2
        return matrix

    @staticmethod
    def apply(x: Reals, d: Reals, y: Reals) -> Reals:
        product = unflatten(x) @ unflatten(d) @ unflatten(y)
        return flatten(product + product.conj().mT) / 2

    @staticmethod
    def closing_rate(x: Reals, dx: Reals) -> float:
        """One over the step along `dx` at which the first `x` leaves the cone; ≤ 0 if never."""
        root = np.linalg.inv(np.linalg.cholesky(unflatten(x)))
        return float(-np.linalg.eigvalsh(root @ unflatten(dx) @ root.conj().mT).min())


class SecondOrder:
    """``x[0] ≥ ‖x[1:]‖``. The operations are the Jordan-algebra twins of `Semidefinite`'s."""

    @staticmethod
    def identity(length: int) -> Reals:
        return np.eye(1, length).ravel()

    @staticmethod
    def inverse(x: Reals) -> Reals:
        return _reflect(x) / _lorentz(x, x)

    @staticmethod
    def triple(x: Reals, y: Reals) -> Reals:
        outer = x[:, :, None] * y[:, None, :]
        return outer + outer.mT - _lorentz(x, y)[:, :, None] * _reflect(np.eye(x.shape[1]))

    @staticmethod
    def apply(x: Reals, d: Reals, y: Reals) -> Reals:
        along: Reals = x * np.vecdot(y, d)[:, None] + y * np.vecdot(x, d)[:, None]
        return along - _lorentz(x, y) * _reflect(d)

    @staticmethod
    def closing_rate(x: Reals, dx: Reals) -> float:
        size, mixed = _lorentz(x, x), _lorentz(x, dx)
        spread = np.sqrt(np.maximum(mixed**2 - size * _lorentz(dx, dx), 0))
        return float(((spread - mixed) / size).max())


def _reflect(x: Reals) -> Reals:
    reflected = -x
    reflected[:, 0] = x[:, 0]
    return reflected


def _lorentz(x: Reals, y: Reals) -> Reals:
    product: Reals = np.vecdot(x, _reflect(y))[:, None]
    return product
