"""Zero-forcing, plain or regularised and predicted, with an outer loop on each user's back-off.

It schedules every sounded user in every slot, and so marks all as served. Its constants were tuned
on Sionna's drops, for the least power, or the most goodput, at the outage target.
"""

import math

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam.solution import Reason
from safebeam_protocol import Beamformers, Csi, OutageReport, Request, Sounding
from safebeam_sim.rivals.prediction import LinearPredictor
from safebeam_sim.scenario import Scenario

RIDGE = 0.05  # on the Gram matrix of unit rows, for the least power
FIRST_DB, LOWEST_DB, HIGHEST_DB = 3.0, -3.0, 15.0  # of the back-off on a target
STEP_DB, REPORT_DB = 0.2, 1.0  # for an outage, and at most for a whole report of them
RATE_STEP_DB, RATE_REPORT_DB = 0.2, 2.0
_AIM = 0.95  # of the outage target, for the least power
_UNCAPPED = 1e3  # times what the users would need alone, where there is no cap and no solution
_INSIDE = 1 - 1e-12


class ZeroForcing:
    """Answers messages as the service's `Cell` does, by the scenario's method, `zf` or `rzf`."""

    def __init__(self, scenario: Scenario, predicting: bool = True) -> None:
        spec, users = scenario.spec, scenario.users
        self._name, self._for_rate = scenario.method, scenario.for_rate
        self._target_db, self._outage, self._noise = (
            np.full(users, values) for values in (spec.sinr_db, spec.outage, spec.noise_power)
        )
        self._shares = np.full(users, spec.priority)
        self._antenna_caps = np.full(scenario.antennas, spec.max_antenna_power or math.inf)
        self._cap = min(spec.max_power or math.inf, float(self._antenna_caps.sum()))
        self._backoff_db = np.full(users, 0.0 if self._for_rate else FIRST_DB)
        self._interval_ms = scenario.period_ms * scenario.csi.interval_slots
        self._latest = np.zeros((scenario.subbands, users, scenario.antennas), np.complex128)
        impaired = scenario.csi.random_phase or scenario.csi.timing_ns > 0
        self._aligning = impaired or scenario.trace.file is not None
        self._predicting = predicting and self._name == "rzf" and scenario.ages
        self.forget_channels()

    def forget_channels(self) -> None:
        """Keep only the back-offs."""
        self._latest[:] = 0
        self._sounded: list[int] = []
        self._measured_ms = 0.0
        self._predictor = LinearPredictor(self._aligning) if self._predicting else None

    def solve(self, csi: Csi) -> Beamformers:
        users = csi.user_ids or tuple(range(len(self._noise)))
        measured_ms = 0.0 if csi.csi_time_ms is None else csi.csi_time_ms
        self.observe(Sounding(csi.slot, csi.H, measured_ms, users))
        return self.decide(Request(csi.slot, users, csi.apply_time_ms or 0.0, csi.apply_until_ms))

    def observe(self, sounding: Sounding) -> None:
        self._sounded = list(sounding.user_ids or range(len(self._noise)))
        self._latest[:, self._sounded] = sounding.H
        self._measured_ms = float(np.max(sounding.csi_time_ms))
        if self._predictor is not None:
            self._predictor.observe(self._latest.copy())

    def decide(self, request: Request) -> Beamformers:
        """A user that was not in the newest sounding gets nothing."""
        ids, (subbands, _, antennas) = np.array(request.user_ids), self._latest.shape
        known = np.isin(ids, self._sounded)
        W = np.zeros((subbands, antennas, len(ids)), np.complex128)
        sinr_db = np.full((subbands, len(ids)), self._target_db[ids])
        if users := ids[known].tolist():
            H = self._forecast(request)[:, users] / np.sqrt(self._noise[users])[:, None]
            design = self._most_rate if self._for_rate else self._least_power
            W[..., known], sinr_db[:, known] = design(H, users)
        rate = known * np.log2(1 + 10 ** (sinr_db / 10)).mean(axis=0)
        served = np.full(sinr_db.shape, known)
        outage = np.where(served, self._outage[ids], 1.0)
        reason = ~served * np.uint8(Reason.LEARNING)
        part = slice(None) if subbands > 1 else 0
        each = W[part], served[part], outage[part], sinr_db[part]
        return Beamformers(request.slot, *each, self._name, reason=reason[part], rate=rate)

    def report(self, report: OutageReport) -> None:
        users, per_slot = list(report.user_ids), 1 if self._for_rate else len(self._latest)
        slots, missed = np.divide([report.promised_slots, report.outage_slots], per_slot)
        step, most = (RATE_STEP_DB, RATE_REPORT_DB) if self._for_rate else (STEP_DB, REPORT_DB)
        allowed = self._outage[users] * slots * (1 if self._for_rate else _AIM)
        self._backoff_db[users] += np.minimum(step, most / slots.clip(1)) * (missed - allowed)
        if not self._for_rate:
            self._backoff_db.clip(LOWEST_DB, HIGHEST_DB, out=self._backoff_db)

    def _forecast(self, request: Request) -> Complexes:
        """Every user's channel in the middle of the request's window."""
        if self._predictor is None:
            return self._latest
        middle_ms = (request.apply_time_ms + (request.apply_until_ms or request.apply_time_ms)) / 2
        lead = (middle_ms - self._measured_ms) / self._interval_ms
        return self._predictor.forecast(round(lead, 6))

    def _most_rate(self, H: Complexes, users: list[int]) -> tuple[Complexes, Reals]:
        """Equal subbands, shared by priority, and the rate of the SINR less the back-off."""
        powers = self._cap / len(H) * self._shares[users] / self._shares[users].sum()
        ridge = 1 / powers if self._name == "rzf" else 1e-9 * np.vecdot(H, H).real.mean(axis=0)
        W = self._within_caps(_directions(H, ridge) * np.sqrt(powers))
        gains = np.abs(H @ W) ** 2
        own = np.einsum("skk->sk", gains)
        sinr = np.maximum(own / (gains.sum(axis=2) - own + 1), 1e-10)
        return W, 10 * np.log10(sinr) - self._backoff_db[users]

    def _least_power(self, H: Complexes, users: list[int]) -> tuple[Complexes, Reals]:
        """Powers that meet the backed-off targets, which fall alike where the cap is too low."""
        sizes = np.linalg.norm(H, axis=2, keepdims=True)
        ridge = np.full(len(users), RIDGE if self._name == "rzf" else 1e-9)
        V = _directions(H / np.maximum(sizes, 1e-150), ridge)
        leaks = np.abs(H @ V) ** 2
        targets = 10 ** ((self._target_db + self._backoff_db)[users] / 10)
        alone = targets / np.maximum(np.einsum("skk->sk", leaks), 1e-100) * (sizes[..., 0] > 0)
        coupling = alone[..., None] * leaks * ~np.eye(len(users), dtype=np.bool_)
        powers = np.linalg.solve((1 + 1e-12) * np.eye(len(users)) - coupling, alone[..., None])[
            ..., 0
        ]
        needs = np.where((powers >= 0).all(axis=1), powers.sum(axis=1), math.inf)
        cap = (
            self._cap
            if self._cap < math.inf
            else max(_UNCAPPED * np.median(alone), 1e-300) * alone.size
        )
        if (short := needs > (level := _water_level(needs, cap))).any():
            # Perron's vector balances the SINRs at a given total power.
            values, vectors = np.linalg.eig(coupling[short] + alone[short, :, None] / level)
            perron = np.abs(vectors[np.arange(len(values)), :, values.real.argmax(axis=1)])
            powers[short] = level * perron / perron.sum(axis=1, keepdims=True)
        W = self._within_caps(V * np.sqrt(powers)[:, None, :])
        return W, np.full(powers.shape, self._target_db[users])

    def _within_caps(self, W: Complexes) -> Complexes:
        loads = np.vecdot(W, W).real.sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.nanmin(np.append(self._antenna_caps / loads, self._cap / loads.sum()))
        return W * math.sqrt(min(1.0, _INSIDE * room))


def _directions(H: Complexes, ridge: Reals) -> Complexes:
    """Unit columns, (subbands, antennas, users)."""
    V = np.linalg.solve(H @ H.conj().mT + np.diag(ridge + 1e-300), H).conj().mT
    return np.asarray(
        V / np.maximum(np.linalg.norm(V, axis=1, keepdims=True), 1e-150), np.complex128
    )


def _water_level(needs: Reals, cap: float) -> float:
    """The most that any subband may have, for all together to keep within `cap`."""
    spent = 0.0
    for done, need in enumerate(np.sort(needs).tolist()):
        if need > (level := (cap - spent) / (len(needs) - done)):
            return level
        spent += need
    return cap
