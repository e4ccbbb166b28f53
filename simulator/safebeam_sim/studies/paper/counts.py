"""Our counts of feasible draws, beside the paper's and those of an independent run."""

import math
from typing import NamedTuple

import numpy as np

from safebeam_sim.studies.paper.experiments import (
    EXAMPLE_1,
    EXAMPLE_1_STRICT,
    EXAMPLE_4,
    Experiment,
    Variant,
)
from safebeam_sim.studies.paper.study import Study

THEIR_DRAWS = 500

# With some thirty comparisons, two standard errors would raise a false alarm in most studies.
MAX_STANDARD_ERRORS = 3

# Feasible draws by SINR target in dB: the denominators of the paper's two rank-one tables.
_PAPER = {
    ("example1", "sphere"): {3: 464, 7: 448, 11: 404, 15: 292},
    ("example1", "bernstein"): {3: 489, 7: 475, 11: 441, 15: 363},
    ("example1", "decomposition-published"): {3: 488, 7: 453, 11: 389, 15: 267},
    ("example1-strict", "sphere"): {3: 450, 7: 424, 11: 343, 15: 225},
    ("example1-strict", "bernstein"): {3: 480, 7: 463, 11: 428, 15: 322},
    ("example1-strict", "decomposition-published"): {3: 476, 7: 421, 11: 306, 15: 144},
    ("example4", "bounded-published"): dict(
        zip(range(1, 16, 2), (500, 499, 498, 497, 493, 490, 482, 473), strict=True)
    ),
}
# The same from a plain CVXPY transcription that shares no code with safebeam, on other channels.
_INDEPENDENT = {
    ("example1", "sphere"): {3: 466, 7: 448, 11: 393, 15: 283},
    ("example1", "bernstein"): {3: 483, 7: 458, 11: 398, 15: 279},
    ("example1", "decomposition"): {3: 482, 7: 446, 11: 374, 15: 245},
    ("example1", "decomposition-published"): {3: 486, 7: 457, 11: 383, 15: 256},
    ("example1-strict", "sphere"): {3: 452, 7: 420, 11: 345, 15: 189},
    ("example1-strict", "bernstein"): {3: 466, 7: 427, 11: 343, 15: 181},
    ("example1-strict", "decomposition"): {3: 460, 7: 396, 11: 288, 15: 108},
    ("example1-strict", "decomposition-published"): {3: 473, 7: 417, 11: 301, 15: 118},
    ("example4", "bounded-published"): {7: 496, 11: 487, 15: 470},
}


class Count(NamedTuple):
    """One cell of a rank-one table."""

    experiment: Experiment
    design: Variant
    sinr_db: int
    num_draws: int
    feasible: int
    rank_one: int
    paper: int | None
    independent: int | None

    @property
    def standard_error(self) -> float:
        """Wilson's, which is not zero where every draw was feasible."""
        return math.sqrt(self.feasible * (1 - self.feasible / self.num_draws) + 1 / 4)

    def distance(self, theirs: int) -> float:
        """Our share less theirs, in standard errors of the difference between two samples."""
        pooled = (self.feasible + theirs) / (self.num_draws + THEIR_DRAWS)
        variance = pooled * (1 - pooled) * (1 / self.num_draws + 1 / THEIR_DRAWS)
        difference = self.feasible / self.num_draws - theirs / THEIR_DRAWS
        return difference / math.sqrt(variance) if variance else 0.0

    def differs_from(self, theirs: int | None) -> bool:
        return theirs is not None and abs(self.distance(theirs)) > MAX_STANDARD_ERRORS


def count_feasible(study: Study) -> list[Count]:
    """The cells of both rank-one tables, with the corrected methods and `exact` added."""
    tables = (
        (EXAMPLE_1, EXAMPLE_1_STRICT.targets_db),
        (EXAMPLE_1_STRICT, EXAMPLE_1_STRICT.targets_db),
        (EXAMPLE_4, EXAMPLE_4.targets_db),
    )
    return [
        _count(study, experiment, design, sinr_db)
        for experiment, targets_db in tables
        for design in experiment.designs
        if design.method not in ("socp", "nominal")
        for sinr_db in targets_db
    ]


def _count(study: Study, experiment: Experiment, design: Variant, sinr_db: int) -> Count:
    trials = study.trials(experiment, design)[:, experiment.targets_db.index(sinr_db)]
    key = (experiment.name, design.method)
    return Count(
        experiment,
        design,
        sinr_db,
        num_draws=len(trials),
        feasible=int((np.isfinite(trials["power"]) | (trials["rank"] > 0)).sum()),
        rank_one=int((trials["rank"] == 1).sum()),
        paper=_PAPER.get(key, {}).get(sinr_db),
        independent=_INDEPENDENT.get(key, {}).get(sinr_db),
    )
