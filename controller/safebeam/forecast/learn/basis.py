"""Orthonormal bases in which a record has few strong coefficients, that move independently.

Principal components are uncorrelated at one instant, but they mix paths of like power, and a mix
of Doppler shifts is hard to predict. So they are turned until the covariance at a lag of one
estimate is nearly diagonal too. That is second-order blind identification (Belouchrani,
Abed-Meraim, Cardoso and Moulines, IEEE Trans. Signal Processing 45, 1997), without its whitening.
"""

import numpy as np

from safebeam.numerics.arrays import Reals, Singles

MOST_SAMPLES = 1024  # more would refine a basis little

_FEWEST = 12  # estimates, from which their motion says more than their noise
_SWEEPS = 4  # 3 lose up to 0.3 dB of the forecast, and 12 gain nothing
_INSTANT = 0.45  # on the covariance at one instant; from 0.2 to 1 hardly matters


def principal_rows(rows: Singles) -> tuple[Singles, Reals]:
    """The orthonormal rows along which `rows` have the most power, and that, strongest first."""
    rows = rows[:: len(rows) // MOST_SAMPLES | 1]
    powers, columns = np.linalg.eigh(rows.T @ rows.conj())
    return np.ascontiguousarray(columns[:, ::-1].T), powers[::-1] / max(len(rows), 1)


def covariances(blocks: list[Singles], lag: int, count: int) -> Singles:
    """At one instant, and the two Hermitian parts of that a `lag` of rows apart.

    Each block has a sample in each row. A record of few estimates, `count`, has only the first.
    """
    stride = len(blocks) * len(blocks[0]) // MOST_SAMPLES | 1
    if count < _FEWEST:
        rows = np.concatenate([block[::stride] for block in blocks])
        return np.asarray(rows.T @ rows.conj())[None]
    now = np.concatenate([block[lag::stride] for block in blocks])
    lagged = now.T @ np.concatenate([block[:-lag:stride] for block in blocks]).conj()
    back = lagged.conj().T
    return np.stack([_INSTANT * (now.T @ now.conj()), (lagged + back) / 2, (lagged - back) / 2j])


def separating(moments: Singles, columns: Singles) -> Singles:
    """Orthonormal `columns`, turned to make all `moments` nearly diagonal, the strongest first.

    Each sweep takes Jacobi's small angle for all pairs at once, damped where it would be large.
    Cayley's transform makes a rotation of those.
    """
    identity = np.eye(len(columns), dtype=np.complex64)
    moments = moments / (np.trace(moments[0]).real + np.float32(1e-30))
    for sweep in range(_SWEEPS + 1):
        turned = columns.conj().T @ moments @ columns
        own = turned.diagonal(axis1=1, axis2=2).real
        if sweep < _SWEEPS and len(moments) > 1:
            gaps = own[:, None, :] - own[:, :, None]
            halves = (gaps * turned).sum(0) / (2 * (gaps**2 + abs(turned) ** 2).sum(0) + 1e-12)
            halves = (halves - halves.conj().T) / 2
            columns = columns @ np.linalg.solve(identity - halves, identity + halves)
    return columns[:, (-own[0]).argsort(kind="stable")]
