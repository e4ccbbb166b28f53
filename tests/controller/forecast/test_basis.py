"""The basis in which paths of like power come apart."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from safebeam.forecast.learn.basis import covariances, separating
from safebeam_sim.radio.gaussian import circular


def turned(rows, count):
    moments = covariances([rows.astype(np.complex64)], 1, count)
    return separating(moments, np.linalg.eigh(moments[0])[1])


def test_paths_of_equal_power_come_apart_by_their_doppler_shifts():
    rng = np.random.default_rng(0)
    paths = np.linalg.qr(circular(rng, (6, 3)))[0]
    rows = np.exp(2j * np.pi * np.outer(range(100), [-0.2, 0.05, 0.3])) @ paths.T
    rows += 0.1 * circular(rng, rows.shape)
    principal = np.linalg.eigh(rows.T @ rows.conj())[1]
    assert (abs(paths.conj().T @ principal) ** 2).max(axis=1).min() < 0.8
    assert (abs(paths.conj().T @ turned(rows, 100)[:, :3]) ** 2).max(axis=1).min() > 0.95


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(2, 40), st.sampled_from([0, 1e-6, 1, 1e6]), st.booleans())
def test_any_record_gives_an_orthonormal_basis_with_the_strongest_first(size, count, scale, still):
    rows = scale * circular(np.random.default_rng(size), (count, size))
    rows = rows[[0] * count] if still else rows
    columns = turned(rows, count)
    np.testing.assert_allclose(columns.conj().T @ columns, np.eye(size), atol=1e-4)
    powers = (abs(rows[count >= 12 :] @ columns.conj()) ** 2).sum(axis=0)
    assert (np.diff(powers) <= 1e-4 * powers.sum()).all()
