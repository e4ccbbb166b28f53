"""What the link benchmarks share: a lockstep loop over the simulator's radio, and intervals."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import safebeam as sb
from benchmarks.tables import table
from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam_sim.radio import Link
from safebeam_sim.radio.sinr import below, sinr_db
from safebeam_sim.scenario import make_scenario

_BATCHES = 20


class Share(NamedTuple):
    """An estimate and its 95% confidence interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ({self.low:.3f} to {self.high:.3f})"


class Outcome(NamedTuple):
    served: Flags  # (slots, users)
    missed: Flags  # (slots, users) below the SINR target
    power: Reals  # (slots,)

    @property
    def promised(self) -> Share:
        return ratio(self.missed & self.served, self.served)

    @property
    def delivered(self) -> Share:
        return ratio(self.missed, np.ones_like(self.missed))

    @property
    def served_share(self) -> Share:
        return ratio(self.served, np.ones_like(self.served))


def ratio(part: ArrayLike, whole: ArrayLike) -> Share:
    """``Σ part / Σ whole``. The interval is from consecutive batches, as slots are correlated."""
    parts, wholes = (
        np.array([batch.sum() for batch in np.array_split(np.asarray(counts), _BATCHES)])
        for counts in (part, whole)
    )
    value = parts.sum() / wholes.sum()
    error = stats.sem(parts - value * wholes) / wholes.mean() * stats.t.ppf(0.975, _BATCHES - 1)
    return Share(value, max(value - error, 0.0), min(value + error, max(value, 1.0)))


def radio(slots: int, **scenario: Any) -> tuple[sb.Spec, Complexes, Complexes]:
    """The spec, the true channels and the CSI of a scenario."""
    link = Link(make_scenario(scenario))
    block = link.take(slots)
    return link.spec, block.H, block.csi


def scrambled(csi: Complexes) -> Complexes:
    """`csi` as a real radio reports it, with a random phase for each user in each slot."""
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (*csi.shape[:2], 1))
    return np.asarray(csi * np.exp(1j * phases), np.complex128)


def play(
    controller: sb.Controller,
    truth: Complexes,
    csi: Complexes,
    delay: int = 0,
    interval: int = 1,
    timed: bool = True,
) -> Outcome:
    """Slots last 1 ms. Beams from one slot's CSI serve `interval` slots, from `delay` later."""
    slots, num_users, _ = truth.shape
    served, missed = np.zeros((2, slots, num_users), np.bool_)
    power = np.zeros(slots)
    for slot in range(0, slots - delay, interval):
        used = slice(slot + delay, slot + delay + interval)
        if timed:
            decision = controller.step(
                csi[slot], csi_time_ms=slot, apply_time_ms=used.start, apply_until_ms=used.stop - 1
            )
        else:
            decision = controller.step(csi[slot])
        achieved = sinr_db(truth[used], decision.W, controller.spec.noise_power)
        served[used], power[used] = decision.served, decision.power
        missed[used] = below(achieved, decision.sinr_db)
        broken = served[used] & missed[used]
        controller.report_outage(range(num_users), served[used].sum(axis=0), broken.sum(axis=0))
    return Outcome(served[delay:], missed[delay:], power[delay:])


def header(caption: str, *names: str) -> None:
    table(f"{caption} Brackets hold 95% confidence intervals.", *names)
