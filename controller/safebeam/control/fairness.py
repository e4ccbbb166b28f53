"""Users' weights: proportional fairness for the most rate, and else a boost for the starved."""

from safebeam.forecast.state import User, Users
from safebeam.numerics.arrays import Indices
from safebeam.numerics.compiled import lean_kernel

_RATE_MEMORY = 250  # decisions, at least; longer waits for better moments, and starves longer
_TURNS = 16  # that each user of a pool should have within that memory
_STARVING = 200  # decisions
_MOST_BOOST = 1.25  # on a priority: enough for a starved user to outweigh two others
_STARVED = 0.002  # of the best usual rate; a terminal with less counts as having this


@lean_kernel
def _mean_rate(terminal: User) -> float:
    """Over its own time in the pool, or a newcomer would be owed a whole memory's worth."""
    return float(terminal.usual_rate / (terminal.tenure + 1e-12))


@lean_kernel
def best_rate(users: Users, slots: Indices) -> float:
    best = 0.0
    for slot in slots:
        best = max(best, _mean_rate(users[users[slot].terminal]))
    return best


@lean_kernel
def rate_weight(terminal: User, best: float) -> float:
    return float(1 / max(_mean_rate(terminal), _STARVED * best + 1e-9))


@lean_kernel
def target_weight(user: User) -> float:
    return float(1 + _MOST_BOOST * user.starved)


@lean_kernel
def fade(users: Users, pool: Indices, layers: int, decision: int) -> float:
    """Age the usual rates of a `pool` by a decision, and return the weight of its own rates."""
    weight = 1 / max(_RATE_MEMORY, _TURNS * len(pool) / layers)
    for slot in pool:
        terminal = users[users[slot].terminal]
        fading = weight * (terminal.decision != decision)
        terminal.usual_rate *= 1 - fading
        terminal.tenure += fading * (1 - terminal.tenure)
        terminal.decision = decision
    return weight


@lean_kernel
def count_overload(user: User, served: float) -> None:
    """It was `served` in this share of the band, by a decision that left someone out."""
    user.starved += (1 - served - user.starved) / _STARVING
