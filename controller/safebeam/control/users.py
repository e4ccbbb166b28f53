"""What is remembered of each user, by stable ids, as the rows of `H` change."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from safebeam.forecast.folding import Trust
from safebeam.forecast.margins import Margin
from safebeam.forecast.stream import Stream
from safebeam.numerics.arrays import Indices

Ids = tuple[int, ...]

PATIENCE = 100  # steps for which a user that is not listed keeps its state
_MOST_ABSENT = 64  # such users; beyond that, the longest away go first
_MOST_BOOST, _MEMORY = 1.25, 200  # enough for a starved user to outweigh two others; in steps
_RATE_MEMORY = 30  # steps; longer waits for better moments, and starves a user for longer


@dataclass(eq=False)
class User:
    stream: Stream
    margin: Margin  # on its SINR
    reports: Margin  # that its reports move: the same, or under the rate objective one on its rate
    usual_rate: float = 0.0
    boost: float = 0.0  # on its priority, for how often it has been left out
    left_at: int = 0  # the step from which it was not listed

    def note_step(self, served: float, rate: float, crowded: bool) -> None:
        """Count a step that `served` it in this share of the band, and perhaps left someone out."""
        self.margin.step(served)
        if self.reports is not self.margin:
            self.reports.target = self.margin.target
            self.reports.step(rate > 0)
            self.usual_rate += (rate - self.usual_rate) / _RATE_MEMORY
        elif crowded:
            self.boost += (_MOST_BOOST * (1 - served) - self.boost) / _MEMORY


class Roster:
    """The users of the last step, in the order of its rows, and those who may yet come back."""

    def __init__(self) -> None:
        self.ids: Ids = ()
        self.users: list[User] = []
        self._absent: dict[int, User] = {}

    def find(self, user_id: int) -> User | None:
        if user_id in self.ids:
            return self.users[self.ids.index(user_id)]
        return self._absent.get(user_id)

    def seat(self, ids: Ids, step: int, new_user: Callable[[], User]) -> Indices:
        """Take `ids` as the rows. Return where each stood in the last step, or -1."""
        rows = {user_id: row for row, user_id in enumerate(self.ids)}
        absent = {i: user for i, user in self._absent.items() if step - user.left_at <= PATIENCE}
        for user in self.users:
            user.left_at = step
        absent |= zip(self.ids, self.users, strict=True)
        self.ids, self.users = ids, [absent.pop(i) if i in absent else new_user() for i in ids]
        self._absent = dict(list(absent.items())[-_MOST_ABSENT:])
        return np.array([rows.get(user_id, -1) for user_id in ids], np.intp)


def share_trust(users: Sequence[User], for_rate: bool) -> None:
    """Under the rate objective, one user's reports show that they will come for any."""
    always = for_rate and any(user.reports.steered for user in users)
    for user in users:
        user.stream.track.trust = Trust.ALWAYS if always else user.reports.trust


def checked_ids(user_ids: Sequence[int]) -> Ids:
    try:
        ids = tuple(map(operator.index, user_ids))
    except TypeError as error:
        raise ValueError("user_ids must be a list of integers") from error
    if len(set(ids)) < len(ids):
        raise ValueError("user_ids names a user twice")
    return ids
