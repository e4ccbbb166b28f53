"""A `noise_power` so large beside `H` and the caps that no user could come near its target."""

import math

import numpy as np

from safebeam.service.wiring.evidence import Finding, Mistake, Update, energy

_WINDOW = 32  # updates
_SHORT_DB = 20.0  # more than a fade of all users at once, and less than milliwatts given as watts


class Reach:
    """The whole cap P on one user gives it an SNR of at most ``P ‖h‖²/noise_power``."""

    def __init__(self) -> None:
        self._count = 0

    def add(self, update: Update) -> Finding | None:
        spec, cap = update.spec, update.spec.max_power or math.inf
        if spec.max_antenna_power is not None:
            cap = min(cap, float((np.zeros(update.band.shape[2]) + spec.max_antenna_power).sum()))
        if cap == math.inf:
            self._count = 0
            return None
        H = update.sample()
        gains = energy(H) * H.shape[2] / np.maximum(np.count_nonzero(H, axis=2), 1)
        snr = cap * gains.max(axis=0) / update.least(spec.noise_power)
        short_db = float(np.min(update.least(spec.sinr_db) - 10 * np.log10(snr)))
        self._count = self._count + 1 if _SHORT_DB < short_db < math.inf else 0
        if self._count != _WINDOW:
            return None
        evidence = f"with this noise_power, the whole cap leaves every user {short_db:.0f} dB short"
        return Finding((Mistake.NOISE,), evidence)
