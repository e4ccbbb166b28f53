"""What `step` and `decide` return."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safebeam.control.plan import BEST_EFFORT
from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.solution import Reason, Solution


class StageTimes(NamedTuple):
    """Where a step's time went, in milliseconds."""

    predict: float  # checking the input, predicting the channel and learning its error
    solve: float  # every rung that ran, each with the verification of its own beams
    verify: float  # deciding who is served, with held and best-effort beams if it came to them


@dataclass(frozen=True, slots=True, eq=False)
class Decision:
    """Beams to apply, and what they promise. Per-user values follow the rows of `H`.

    For a band, `W` and every per-user value have the subbands as a first axis.

    Attributes:
        W: Finite beams within the caps, (antennas, users). A user that was not admitted has zeros.
        power: Their total power.
        served: True only where ``P(SINR < sinr_db)`` is within the spec's outage for these beams,
            or, while reports come, within the looser one that they have shown to keep it.
        outage: That probability under the controller's error model: exact, or an upper bound
            for bounded errors, `loading` and `soc` in lanes; 1 where nothing is known.
        rung: What answered: a method's full name, `held` or `best-effort`. In a band, the lowest.
        elapsed_ms: The whole step, on the controller's clock.
        sinr_db: The targets promised. The spec's, unless relaxed or under the rate objective.
        stage_ms: The parts of `elapsed_ms`.
        solution: The method's answer, for the admitted users only; None on the last two rungs,
            and for a band.
        reason: For each user, the number of the `Reason` why it is not `served`; 0 if it is.
        rate: For each user, in bit/s/Hz; 0 without a promise. Under the rate objective, the band's
            mean of ``log2(1 + SINR)`` falls below it with at most the spec's outage. Otherwise it
            is that mean for the SINRs that are promised. With an `mcs_table` it is the index's.
        mcs: For each user, its index in the controller's `mcs_table`; -1 without one.
    """

    W: Complexes
    power: float
    served: Flags
    outage: Reals
    rung: str
    elapsed_ms: float
    sinr_db: Reals
    stage_ms: StageTimes
    solution: Solution | None
    reason: NDArray[np.uint8] = field(default_factory=lambda: np.zeros(0, np.uint8))
    rate: Reals = field(default_factory=lambda: np.zeros(0))
    mcs: NDArray[np.int8] = field(default_factory=lambda: np.zeros(0, np.int8))


@lru_cache(maxsize=64)
def no_mcs(num_users: int) -> NDArray[np.int8]:
    return np.full(num_users, -1, np.int8)


def nobody_known(layout: tuple[int, int], num_users: int, wide: bool) -> Decision:
    """For no users, or for some that have never been observed, in these subbands and antennas."""
    shape = (layout[0],) * wide + (num_users,)
    # With each user's beams together in memory, those that stay zero are never touched.
    W = np.moveaxis(np.zeros((num_users, *shape[:-1], layout[1]), np.complex128), 0, -1)
    reason = np.full(shape, Reason.LEARNING, np.uint8)
    served, stages = reason == Reason.SERVED, StageTimes(0.0, 0.0, 0.0)
    return Decision(
        W,
        0.0,
        served,
        np.ones(shape),
        BEST_EFFORT,
        0.0,
        np.zeros(shape),
        stages,
        None,
        reason,
        np.zeros(num_users),
        no_mcs(num_users).copy(),
    )
