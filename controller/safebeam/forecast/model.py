"""What is learned of one user from its recent estimates. Fitting pauses between short stages."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from safebeam.forecast.doppler import Singles, periodograms, spectra_of
from safebeam.forecast.folding import DopplerSpectra, Trust, unfold
from safebeam.forecast.modes import Modes, principal_rows, tiling

_SPARE_BINS = 48  # beyond the record's length, so that the lags in use do not wrap round
_ROWS_FOR_MODES = 1024  # more would refine the modes little


class Model(NamedTuple):
    modes: Modes
    noise: float  # the variance of each coefficient's white part
    interval_ms: float
    spectra: DopplerSpectra
    between: DopplerSpectra | None  # this and the next are as in `Unfolded`
    needs: Trust

    def forgetting_modes(self) -> "Model":
        """The same motion, for a channel that may now point anywhere."""
        return self._replace(
            spectra=self.spectra.pooled(), between=self.between and self.between.pooled()
        )


def fit(
    estimates: Singles,
    interval_ms: float,
    noise: float | None,
    doppler_hz: float | None,
    coherent: bool,
) -> Generator[None, None, Model]:
    """Learn from evenly spaced `estimates`, (time, subbands of whole tiles, antennas).

    Args:
        noise: That of the estimates, if it is known.
        doppler_hz: A bound on the Doppler shift, if there is one.
        coherent: Whether the phases are as the radio gave them.
    """
    count, num_subbands, n = estimates.shape
    length, tiles = tiling(num_subbands)
    rows = estimates.reshape(-1, n)
    space = principal_rows(rows[:: len(rows) // _ROWS_FOR_MODES | 1])
    # From here on time is the last axis, and the one before holds the directions.
    record = space.conj().astype(np.complex64) @ estimates.transpose(1, 2, 0)
    yield
    delay = np.ones((1, 1), np.complex128)
    tiled = record.reshape(tiles, length, n * count)
    if length > 1:
        strongest = tiled[:, :, : count * max(n // 4, 1)].swapaxes(1, 2).reshape(-1, length)
        delay = principal_rows(strongest[:: len(strongest) // _ROWS_FOR_MODES | 1]).T.copy()
        tiled = delay.conj().T.astype(np.complex64) @ tiled
        yield
    modal = tiled.reshape(tiles, length * n, count)
    measured = periodograms(modal, max(-(-(count + _SPARE_BINS) // 32) * 32, 96))
    if length > 1:
        yield
    powers, noise = spectra_of(modal, measured, noise)
    yield
    unfolded = unfold(powers, noise, interval_ms, doppler_hz, coherent)
    return Model(Modes(space, delay), noise, interval_ms, *unfolded)
