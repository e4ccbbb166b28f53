"""Circular Gaussian vectors with a given covariance."""

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals


def circular(rng: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Independent ``CN(0, 1)`` values, drawn in order, so that blocks may have any length."""
    parts = rng.normal(scale=np.sqrt(0.5), size=(*shape, 2))
    return parts.view(np.complex128)[..., 0]


def square_root(covariance: Complexes) -> Complexes:
    """The Hermitian square root of each positive semidefinite matrix in a stack."""
    values, vectors = np.linalg.eigh(covariance)
    root: Complexes = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.conj().mT
    return root


def transform(matrices: Complexes, rows: Complexes) -> Complexes:
    """Each user's matrix times that user's row, for `rows` of shape (slots, users, antennas)."""
    return (rows.swapaxes(0, 1) @ matrices.mT).swapaxes(0, 1)


def steering(angles: Reals, num_antennas: int) -> Complexes:
    """The response of a half-wavelength line array to each angle from broadside, as rows."""
    rows: Complexes = np.exp(1j * np.pi * np.outer(np.sin(angles), np.arange(num_antennas)))
    return rows


def exponential_correlation(correlation: float, directions: Complexes) -> Complexes:
    """For each row ``a`` of `directions`, the matrix ``correlation^|i-j| a_i conj(a_j)``."""
    index = np.arange(directions.shape[-1])
    decay = correlation ** np.abs(index[:, None] - index)
    matrices: Complexes = decay * directions[:, :, None] * directions.conj()[:, None, :]
    matrices[:, index, index] = 1
    return matrices
