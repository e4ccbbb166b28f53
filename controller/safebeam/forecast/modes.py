"""A user's modes: directions across the antennas, times shapes across a tile of subbands.

A band is cut into tiles of equal length that share their modes, so that they pool their evidence
and the work is linear in the band. A single subband is one tile with one shape. Coefficients are
held as (shapes, tiles, directions).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safebeam.numerics.arrays import Complexes
from safebeam.numerics.blas import ADJOINT, PLAIN, multiply
from safebeam.numerics.compiled import kernel

_LONGEST_TILE = 32  # longer ones resolve delays better, and cost more for each subband


class Modes(NamedTuple):
    """Both are orthonormal, and have the strongest first."""

    space: Complexes  # (directions, antennas)
    delay: Complexes  # (subbands of a tile, shapes)


def tiling(num_subbands: int) -> tuple[int, int]:
    """The length of a tile, and how many there are. The last may reach past the band."""
    count = -(-num_subbands // _LONGEST_TILE)
    return -(-num_subbands // count), count


def principal_rows(rows: NDArray[Any]) -> Complexes:
    """The orthonormal rows along which `rows` have the most power, strongest first."""
    vectors = np.linalg.eigh(rows.T @ rows.conj())[1]
    return np.ascontiguousarray(vectors[:, ::-1].T, np.complex128)


@kernel
def to_modes(band: Complexes, modes: Modes, out: Complexes) -> None:
    """Write the coefficients of `band`, (tiles × tile, antennas), into `out`."""
    length, count, n = out.shape
    turned = np.empty((length * count, n), np.complex128)
    multiply(band, PLAIN, modes.space, ADJOINT, turned)
    tiled = np.empty((length, count * n), np.complex128)
    for shape in range(length):
        for tile in range(count):
            for a in range(n):
                tiled[shape, tile * n + a] = turned[tile * length + shape, a]
    multiply(modes.delay, ADJOINT, tiled, PLAIN, out.reshape(length, count * n))


@kernel
def to_band(coefficients: Complexes, modes: Modes) -> Complexes:
    """The inverse of `to_modes`."""
    length, count, n = coefficients.shape
    tiled = np.empty((length, count * n), np.complex128)
    multiply(modes.delay, PLAIN, coefficients.reshape(length, count * n), PLAIN, tiled)
    turned = np.empty((length * count, n), np.complex128)
    for shape in range(length):
        for tile in range(count):
            for a in range(n):
                turned[tile * length + shape, a] = tiled[shape, tile * n + a]
    band = tiled.reshape(length * count, n)
    multiply(turned, PLAIN, modes.space, PLAIN, band)
    return band
