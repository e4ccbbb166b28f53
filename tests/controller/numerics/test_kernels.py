import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safebeam.numerics import compiled, kernel_cache, linalg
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


def test_editing_a_callee_changes_the_callers_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_PACKAGE", tmp_path)
    (tmp_path / "inner").mkdir()
    (tmp_path / "caller.py").write_text("from safebeam.middle import f\n")
    (tmp_path / "middle.py").write_text("from safebeam.inner import other, callee\n")

    def after(name, text):
        (tmp_path / name).write_text(text)
        return compiled.fingerprint.__wrapped__(tmp_path / "caller.py")

    first = after("inner/callee.py", "x = 1")
    assert after("unrelated.py", "x = 1") == first
    assert after("inner/callee.py", "x = 2") != first


def test_kernels_work_where_nothing_is_writable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SAFEBEAM_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(compiled, "cache_root", compiled.cache_root.__wrapped__)
    assert compiled.cache_root() is None
    assert compiled.kernel(lambda x: 2 * x)(21) == 42


@pytest.mark.parametrize("works", [True, False])
def test_the_cache_is_filled_once_unless_that_fails(tmp_path, monkeypatch, works):
    runs = []
    monkeypatch.setattr(kernel_cache, "cache_root", lambda: tmp_path)
    monkeypatch.setattr(kernel_cache, "_run_children", lambda parts: runs.append(parts) or works)
    for _ in range(2):
        kernel_cache.fill.__wrapped__(primal_dual=False)
    assert len(runs) == (1 if works else 2)
