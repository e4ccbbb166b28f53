"""What to ask of the solver when it cannot serve everyone: fewer users, or lower targets."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from safebeam.control.shortlist import pick, shortlist
from safebeam.numerics.arrays import Complexes, Flags, Indices, Reals
from safebeam.problem import Problem

_EASIER = 0.85  # after a failure, the next subset's load is at most this share of that one's
_PRICE = 0.25  # of the least weight, for a unit of load: among equals, the easier subset wins
RESOLUTION_DB = 0.05
DEEPEST_DB = 40.0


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


class Admission:
    """Serve the subset of `users` with the greatest summed weight."""

    def __init__(self, problem: Problem, users: Indices, weights: Reals, robust: bool) -> None:
        self._weights, self._robust = weights, robust
        _, loads, worths = self._subsets = shortlist(problem, weights, robust, True)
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
            self._subsets = shortlist(whole.problem, self._weights, self._robust, False)
        members, loads, worths = self._subsets
        price = _PRICE * min(self._weights.tolist())
        choice = pick(loads, worths, limit, best.worth + price if best else 0.0, price)
        if choice < 0:
            return None
        rows = members[choice].nonzero()[0]
        worth, load = worths.item(choice), loads.item(choice)
        return Trial(whole.problem.subset(rows), whole.users[rows], worth, load)


class Lowering:
    """Lower every target by the same, least, number of decibels. Worth is minus that number.

    Users whose channel is lost in its own error are left out, since no target would suit them.
    """

    def __init__(self, problem: Problem, users: Indices, weights: Reals, robust: bool) -> None:
        load = shortlist(problem, weights, robust, True)[1].item(0)
        self.whole = self._top = Trial(problem, users, 0.0, load)
        rows = above_error(problem.H, problem, robust).nonzero()[0]
        if 0 < len(rows) < len(users):
            rest = Lowering(problem.subset(rows), users[rows], weights[rows], robust)
            self._top = rest.whole._replace(worth=-RESOLUTION_DB)

    def propose(self, limit: float, failed: Trial | None, best: Trial | None) -> Trial | None:
        top = self._top
        if failed is self.whole and top is not self.whole:
            failed = None
        low = failed.lowered_db if failed else 0.0
        if best is not None:
            if best.lowered_db - low <= RESOLUTION_DB:
                return None
            lowered = (low + best.lowered_db) / 2
        elif low < DEEPEST_DB:
            guess = min(10 * math.log10(max(top.load / limit, 1.0)), 10.0)
            lowered = min(max(guess, 1.5 * low + 2 if failed else 0.0), DEEPEST_DB)
        else:
            return None
        if lowered == 0:
            return top
        factor = 10 ** (-lowered / 10)
        problem = top.problem._replace(sinr=top.problem.sinr * factor)
        return Trial(problem, top.users, top.worth - lowered, top.load * factor, lowered)


def above_error(H: Complexes, problem: Problem, robust: bool = True) -> Flags:
    """The rows of `H` that are not lost in `problem`'s errors. No target would suit the rest."""
    doubt = -2 * np.log(problem.outage) * problem.mean_variance * robust
    above: Flags = np.vecdot(H, H).real > doubt
    return above


def warm_up(problem: Problem) -> None:
    """Compile the policies' kernels."""
    _, loads, worths = shortlist(problem, np.ones(len(problem.H)), True, False)
    pick(loads, worths, 1.0, 0.0, _PRICE)


POLICIES: dict[str, type[Admission] | type[Lowering]] = {"admit": Admission, "relax": Lowering}
