"""What a step returns."""

from dataclasses import dataclass
from typing import NamedTuple

from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.solution import Solution


class StageTimes(NamedTuple):
    """Where a step's time went, in milliseconds."""

    predict: float  # checking the input, predicting the channel and learning its error
    solve: float  # every rung that ran, each with the verification of its own beams
    verify: float  # deciding who is served, with held and best-effort beams if it came to them


@dataclass(frozen=True, slots=True, eq=False)
class Decision:
    """Beams to apply, and what they promise. Per-user values follow the rows of `H`.

    Attributes:
        W: Finite beams within the caps, (antennas, users). A user that was not admitted has zeros.
        power: Their total power.
        served: True only where ``P(SINR < sinr_db)`` is within the spec's outage for these beams.
        outage: That probability under the controller's error model: exact for Gaussian errors, an
            upper bound for bounded ones, and 1 where nothing is known.
        rung: What answered: a method's full name, `held` or `best-effort`.
        elapsed_ms: The whole step, on the controller's clock.
        sinr_db: The targets promised. They are below the spec's only with ``overload="relax"``.
        stage_ms: The parts of `elapsed_ms`.
        solution: The method's answer, for the admitted users only; None on the last two rungs.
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
