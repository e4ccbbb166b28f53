"""From soundings on any schedule to every user's channel at a given time."""

from collections.abc import Callable

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam_sim.rivals.combs import CombFilter
from safebeam_sim.rivals.prediction import FURTHEST, Latest, Rows, aligned
from safebeam_sim.scenario import Scenario

_GAPS = 8  # between a user's last soundings, of which the shortest counts as its interval
_MOST_SKIPPED = 4  # lost soundings in a row that a predictor bridges


class Hop:
    """One part of the band, which each user sounds at its own times.

    Args:
        subbands: Those of this part.
        predictor: Makes one for (users, subbands, antennas).
    """

    def __init__(
        self,
        scenario: Scenario,
        subbands: Rows,
        predictor: Callable[[tuple[int, int, int]], Latest],
    ) -> None:
        csi, users = scenario.csi, scenario.users
        self.band = slice(subbands[0], subbands[-1] + 1)
        self.heard = np.zeros(users, np.bool_)
        self._predictor = predictor((users, len(subbands), scenario.antennas))
        self._comb, self._stride = CombFilter(users, len(subbands), csi.comb), csi.comb
        self._aligning = csi.random_phase or csi.timing_ns > 0 or scenario.trace.file is not None
        self._noise = np.full(users, csi.error_variance)
        self._relative = scenario.channel.distance_m is not None or scenario.trace.file is not None
        self._times = np.full(users, -np.inf)
        self._gaps = np.full((users, _GAPS), np.inf)

    def forget(self, users: Rows) -> None:
        self.heard[users], self._times[users], self._gaps[users] = False, -np.inf, np.inf
        self._predictor.forget(users)
        self._comb.forget(users)

    def observe(self, users: Rows, H: Complexes, sounded: Flags, times_ms: Reals) -> None:
        """`H` and `sounded` are (users, subbands, antennas), over the whole band."""
        new = sounded[:, self.band].any(axis=(1, 2)) & (times_ms > self._times[users])
        if not new.any():
            return
        users, sounded = users[new], sounded[new, self.band]
        H = np.where(sounded, H[new, self.band], 0)
        self._advance(users, times_ms[new])
        if self._aligning:
            H = aligned(H, self._predictor.reference(users), self._stride)
        teeth, noise = np.asarray(sounded.any(axis=2)), self._noise[users]
        if self._relative:  # to a mean gain that is not 1
            noise *= np.vecdot(H, H).real.sum(axis=1) / sounded.sum(axis=(1, 2))
        if (missing := teeth[..., None] & ~sounded).any():
            H = np.where(missing, self._predictor.forecast(users, np.ones(len(users))), H)
        if not teeth.all():
            H = self._comb.filled(users, H, teeth, noise)
        self._predictor.observe(users, H, noise, self._gaps[users].min(axis=1))
        self.heard[users] = True

    def forecast(self, users: Rows, time_ms: float) -> tuple[Complexes, Reals]:
        """Channels and their errors in angle, both (subbands, users, antennas); 0 if unheard."""
        ages = np.where(self.heard[users], time_ms - self._times[users], 0)
        intervals = self._gaps[users].min(axis=1)
        leads = (ages / intervals).round(6).clip(0, FURTHEST)
        H = self._predictor.forecast(users, leads).swapaxes(0, 1) * self.heard[users, None]
        return H, np.broadcast_to(self._predictor.error(users, leads), H.shape)

    def _advance(self, users: Rows, times_ms: Reals) -> None:
        gaps = np.c_[times_ms - self._times[users], self._gaps[users, :-1]]
        self._times[users], self._gaps[users] = times_ms, gaps
        for skipped in range(1, _MOST_SKIPPED + 1):
            if not (late := gaps[:, 0] > (skipped + 0.5) * gaps.min(axis=1)).any():
                break
            self._predictor.skip(users[late])
