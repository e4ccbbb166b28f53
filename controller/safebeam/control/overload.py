"""What to ask of the solver when it cannot serve everyone: fewer users, or lower targets."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from safebeam.control.shortlist import pick, shortlist
from safebeam.forecast.forecaster import mean_variance
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals, carry
from safebeam.numerics.compiled import kernel
from safebeam.problem import Problem

_EASIER = 0.85  # after a failure, the next subset's load is at most this share of that one's
_PRICE = 0.25  # of the least weight, for a unit of load: among equals, the easier subset wins
_MOST_BOOST, _MEMORY = 1.25, 200  # enough for a starved user to outweigh two others; in steps
_RESOLUTION_DB = 0.05
_DEEPEST_DB = 40.0


class Trial(NamedTuple):
    problem: Problem  # for `users` only
    users: Indices
    worth: float  # more is better
    load: float  # about how hard it is: see `shortlist`
    lowered_db: float = 0.0


class Overload(Protocol):
    """One step's trials, from the whole problem down."""

    whole: Trial

    def propose(self, limit: float, failed: Trial | None, best: Trial | None) -> Trial | None:
        """The next trial for a rung, given the last that `failed` and the `best` that worked.

        Loads beyond `limit` are not worth trying unless something easier has worked.
        """


class Fairness:
    """A user's weight in admission is its priority, raised by how often it has been left out."""

    def __init__(self) -> None:
        self._boost = np.zeros(0)

    def move(self, rows: Indices) -> None:
        self._boost = carry(self._boost, rows)

    def weights(self, priority: Reals) -> Reals:
        return priority + priority * self._boost

    def note(self, unserved: Flags) -> None:
        """Count one step in which not everyone was served."""
        self._boost += (_MOST_BOOST * unserved - self._boost) / _MEMORY


class Admission:
    """Serve the subset of `users` with the greatest summed weight.

    If the whole load is under `easy`, subsets are listed only once they are asked for.
    """

    def __init__(
        self, problem: Problem, users: Indices, weights: Reals, robust: bool, easy: float
    ) -> None:
        self._weights, self._robust = weights, robust
        _, loads, worths = self._subsets = shortlist(problem, weights, robust, easy)
        self.whole = Trial(problem, users, worths.item(0), loads.item(0))

    def propose(self, limit: float, failed: Trial | None, best: Trial | None) -> Trial | None:
        whole = self.whole
        if best is whole:
            return None
        if failed is not None:
            limit = min(limit, failed.load * (1 if failed is whole else _EASIER))
        if whole.load < limit:
            return whole
        if len(self._subsets[0]) == 1:
            self._subsets = shortlist(whole.problem, self._weights, self._robust, 0.0)
        members, loads, worths = self._subsets
        price = _PRICE * min(self._weights.tolist())
        choice = pick(loads, worths, limit, best.worth + price if best else 0.0, price)
        if choice < 0:
            return None
        rows = members[choice].nonzero()[0]
        worth, load = worths.item(choice), loads.item(choice)
        return Trial(whole.problem.subset(rows), whole.users[rows], worth, load)


class Relaxation:
    """Lower every target by the same, least, number of decibels. Worth is minus that number.

    Users whose channel is lost in its own error are left out, since no target would suit them.
    """

    def __init__(
        self, problem: Problem, users: Indices, weights: Reals, robust: bool, easy: float
    ) -> None:
        load = shortlist(problem, weights, robust, math.inf)[1].item(0)
        self.whole = self._top = Trial(problem, users, 0.0, load)
        rows = _audible(problem, robust).nonzero()[0]
        if 0 < len(rows) < len(users):
            rest = Relaxation(problem.subset(rows), users[rows], weights[rows], robust, easy)
            self._top = rest.whole._replace(worth=-_RESOLUTION_DB)

    def propose(self, limit: float, failed: Trial | None, best: Trial | None) -> Trial | None:
        top = self._top
        if failed is self.whole and top is not self.whole:
            failed = None
        low = failed.lowered_db if failed else 0.0
        if best is not None:
            if best.lowered_db - low <= _RESOLUTION_DB:
                return None
            lowered = (low + best.lowered_db) / 2
        elif low < _DEEPEST_DB:
            guess = min(10 * math.log10(max(top.load / limit, 1.0)), 10.0)
            lowered = min(max(guess, 1.5 * low + 2 if failed else 0.0), _DEEPEST_DB)
        else:
            return None
        if lowered == 0:
            return top
        factor = 10 ** (-lowered / 10)
        problem = top.problem._replace(sinr=top.problem.sinr * factor)
        return Trial(problem, top.users, top.worth - lowered, top.load * factor, lowered)


def _audible(problem: Problem, robust: bool) -> Flags:
    doubt = -2 * np.log(problem.outage) * mean_variance(problem) * robust
    audible: Flags = np.vecdot(problem.H, problem.H).real > doubt
    return audible


@kernel
def scatter(
    W: Complexes, outage: Reals, target: Reals, users: Indices, num_users: int
) -> tuple[Complexes, Flags, Reals]:
    """Everyone's beams, promises and outage, from those of the admitted `users`."""
    beams = np.zeros((len(W), num_users), np.complex128)
    served, outages = np.zeros(num_users, np.bool_), np.ones(num_users)
    for k in range(len(users)):
        served[users[k]], outages[users[k]] = outage[k] <= target[k], outage[k]
        for a in range(len(W)):
            beams[a, users[k]] = W[a, k]
    return beams, served, outages


def warm_up(problem: Problem) -> None:
    """Compile the policies' kernels."""
    _, loads, worths = shortlist(problem, np.ones(len(problem.H)), True, 0.0)
    pick(loads, worths, 1.0, 0.0, _PRICE)
    scatter(problem.H, loads, loads, np.zeros(0, np.intp), 1)


POLICIES: dict[str, type[Admission] | type[Relaxation]] = {"admit": Admission, "relax": Relaxation}
