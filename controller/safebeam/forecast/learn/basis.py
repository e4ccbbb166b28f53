"""Orthonormal bases in which a record has few strong coefficients, that move independently.

Principal components are uncorrelated at one instant, but they mix paths of like power, and a mix
of Doppler shifts is hard to predict. So they are turned until the covariance at a lag of one
estimate is nearly diagonal too. That is second-order blind identification (Belouchrani,
Abed-Meraim, Cardoso and Moulines, IEEE Trans. Signal Processing 45, 1997), without its whitening.
"""

import numpy as np

from safebeam.forecast.learn.stages import Staged
from safebeam.forecast.state import tiling
from safebeam.numerics.arrays import Reals, Singles

MOST_SAMPLES = 1024  # more would refine a basis little

_FEWEST = 12  # estimates, from which their motion says more than their noise
_SWEEPS = 4  # 3 lose up to 0.3 dB of the forecast, and 12 gain nothing
_INSTANT = 0.45  # the weight of the covariance at one instant; from 0.2 to 1 hardly matters
_SHAPING = 8  # directions from which the shapes are found; 16 carry the same rate


def covariance_of(rows: Singles) -> Singles:
    """The mean of ``row.T @ row.conj()``, over a sample of the `rows`."""
    sample = rows[:: _stride(len(rows))]
    covariance: Singles = sample.T @ sample.conj() / max(len(sample), 1)
    return covariance


def principal_rows(covariance: Singles) -> tuple[Singles, Reals]:
    """The orthonormal rows along which there is the most power, and that, strongest first."""
    powers, columns = np.linalg.eigh(covariance)
    return np.ascontiguousarray(columns[:, ::-1].T), powers[::-1]


def _stride(num_samples: int) -> int:
    """It is odd, so that it meets every subband of a band with an even number."""
    return num_samples // MOST_SAMPLES | 1


def separated(space: Singles, turned: Singles) -> Staged[tuple[Singles, Singles]]:
    """The directions and their coefficients, after turning them to move independently.

    Args:
        space: (directions, antennas).
        turned: (directions, estimates, subbands).
    """
    yield
    kept, count, num_subbands = turned.shape
    moments = covariances([turned.reshape(kept, -1).T], num_subbands, count)
    yield
    turn = separating(moments, np.eye(kept, dtype=np.complex64)).T
    yield
    return turn @ space, (turn.conj() @ turned.reshape(kept, -1)).reshape(turned.shape)


def by_shapes(turned: Singles) -> Staged[tuple[Singles, Singles]]:
    """The shapes across a tile, and the coefficients, (tiles, directions, estimates, shapes)."""
    kept, count, num_subbands = turned.shape
    length, num_tiles = tiling(num_subbands)
    if length == 1:
        return np.ones((1, 1), np.complex64), turned[None]
    yield
    starts = [min(tile * length, num_subbands - length) for tile in range(num_tiles)]
    tiles = [turned.reshape(-1, num_subbands)[:, start : start + length] for start in starts]
    moments = covariances([tile[: _SHAPING * count] for tile in tiles], 1, count)
    moments += moments[:, ::-1, ::-1].conj()  # a path's phase is a ramp, so alike when mirrored
    _, columns = np.linalg.eigh(moments[0])
    yield
    delay = separating(moments, columns)
    yield
    modal = np.empty((num_tiles, kept * count, length), np.complex64)
    for tile, out in zip(tiles, modal, strict=True):
        np.matmul(tile, delay.conj(), out=out)
    return delay, modal.reshape(num_tiles, kept, count, length)


def covariances(blocks: list[Singles], lag: int, count: int) -> Singles:
    """At one instant, and the two Hermitian parts of that a `lag` of rows apart.

    Each block has a sample in each row. A record of few estimates, `count`, has only the first.
    """
    stride = _stride(len(blocks) * len(blocks[0]))
    if count < _FEWEST:
        rows = np.concatenate([block[::stride] for block in blocks])
        return np.asarray(rows.T @ rows.conj())[None]
    now = np.concatenate([block[lag::stride] for block in blocks])
    before = np.concatenate([block[:-lag:stride] for block in blocks])
    forwards = now.T @ before.conj()
    backwards = forwards.conj().T
    instant = _INSTANT * (now.T @ now.conj())
    return np.stack([instant, (forwards + backwards) / 2, (forwards - backwards) / 2j])


def separating(moments: Singles, columns: Singles) -> Singles:
    """Orthonormal `columns`, turned to make all `moments` nearly diagonal, the strongest first."""
    moments = moments / (np.trace(moments[0]).real + np.float32(1e-30))
    if len(moments) > 1:
        for _ in range(_SWEEPS):
            columns = columns @ _rotation(columns.conj().T @ moments @ columns)
    powers = (columns.conj().T @ moments[0] @ columns).diagonal().real
    return columns[:, (-powers).argsort(kind="stable")]


def _rotation(moments: Singles) -> Singles:
    """One sweep takes Jacobi's small angle for all pairs at once, damped where it would be large.

    Cayley's transform makes a rotation of those.
    """
    diagonals = moments.diagonal(axis1=1, axis2=2).real
    gaps = diagonals[:, None, :] - diagonals[:, :, None]
    half_angles = (gaps * moments).sum(0) / (2 * (gaps**2 + abs(moments) ** 2).sum(0) + 1e-12)
    skew = (half_angles - half_angles.conj().T) / 2
    identity = np.eye(len(skew), dtype=np.complex64)
    return np.linalg.solve(identity - skew, identity + skew)
