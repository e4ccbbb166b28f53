"""Cone constraints as plain coefficient arrays, and the algebra that an interior-point step needs.

Hermitian matrices are flattened as ``Re X + Im X``, which keeps inner products. The algebra takes
stacks of vectors, one for each user.
"""

import math

import numpy as np

from safebeam.arrays import Complexes, Reals


def flatten(X: Complexes) -> Reals:
    return (X.real + X.imag).reshape(*X.shape[:-2], -1)


def unflatten(x: Reals) -> Complexes:
    n = math.isqrt(x.shape[-1])
    square = x.reshape(*x.shape[:-1], n, n)
    return np.asarray(((1 + 1j) * square + (1 - 1j) * square.mT) / 2, np.complex128)


class Cones:
    """One user's constraints, while a method writes them.

    A linear expression is an array whose first axis runs over the user's variables: the entries
    of its Z, then the level that its margin must reach, then any extra ones.
    """

    def __init__(self, view: Complexes) -> None:
        n = self.size = view.shape[1]
        self._variables = np.eye(n * n + 2 * n + 4)
        self.M: Complexes = view @ unflatten(self._variables[:, : n * n]) @ view.conj().T
        self.Q, self.r, self.s = self.M[:, :n, :n], self.M[:, :n, n], self.M[:, n, n].real
        self.trace: Reals = np.trace(self.Q, axis1=1, axis2=2).real
        self.level: Reals = self._variables[n * n]
        self.num_variables = n * n + 1
        self.constraints: list[tuple[type[Semidefinite | SecondOrder], Reals]] = []

    def extra(self) -> Reals:
        """A new variable."""
        self.num_variables += 1
        variable: Reals = self._variables[self.num_variables - 1]
        return variable

    def norm(self, *parts: Reals) -> Reals:
        """A new variable that is at least the norm of these real vectors joined."""
        bound = self.extra()
        self.constraints.append((SecondOrder, np.column_stack([bound, *parts])))
        return bound

    def require_positive(self, value: Reals) -> None:
        self.constraints.append((SecondOrder, value[:, None]))

    def require_semidefinite(self, matrix: Complexes) -> None:
        self.constraints.append((Semidefinite, flatten(matrix)))


class Semidefinite:
    @staticmethod
    def identity(length: int) -> Reals:
        return np.eye(math.isqrt(length)).ravel()

    @staticmethod
    def inverse(x: Reals) -> Reals:
        return flatten(np.linalg.inv(unflatten(x)))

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
