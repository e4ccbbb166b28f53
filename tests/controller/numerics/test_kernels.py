import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from safebeam.numerics import linalg
from tests.controller.reference import rayleigh

shapes = given(st.integers(0, 10**6), st.integers(1, 12), st.integers(0, 12))
seeded = settings(max_examples=100, derandomize=True, deadline=None)


@seeded
@shapes
def test_diagonalise(seed, n, rank):
    root = rayleigh(seed, n, rank)
    A = (root * (-1) ** np.arange(rank)) @ root.conj().T
    rows = np.eye(n, dtype=complex)
    values = linalg.diagonalise(A.copy(), rows)
    np.testing.assert_allclose(rows @ rows.conj().T, np.eye(n), atol=1e-13)
    np.testing.assert_allclose((rows.conj().T * values) @ rows, A, atol=1e-12)


@seeded
@shapes
def test_orthonormalise(seed, count, rank):
    rows = rayleigh(seed, count, rank) @ rayleigh(seed + 1, rank, 6)
    basis = rows.copy()
    coordinates = linalg.orthonormalise(basis)
    np.testing.assert_allclose(coordinates @ basis[: coordinates.shape[1]], rows, atol=1e-12)
    gram = basis @ basis.conj().T
    np.testing.assert_allclose(gram, np.diag(gram.diagonal().real.round()), atol=1e-12)
