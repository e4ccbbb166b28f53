"""Stable user ids, by which state follows a user when the rows of `H` change."""

import operator
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from safebeam.arrays import Indices

Scalar = TypeVar("Scalar", bound=np.generic)
Ids = tuple[int, ...]


def checked_ids(user_ids: Sequence[int]) -> Ids:
    try:
        ids = tuple(map(operator.index, user_ids))
    except TypeError as error:
        raise ValueError("user_ids must be a list of integers") from error
    if len(set(ids)) < len(ids):
        raise ValueError("user_ids names a user twice")
    return ids


def old_rows(old: Ids, new: Ids) -> Indices:
    """Where each of `new` stood in `old`, or -1 for a user that has just joined."""
    rows = {user: row for row, user in enumerate(old)}
    return np.array([rows.get(user, -1) for user in new], np.intp)


def carry(state: NDArray[Scalar], rows: Indices) -> NDArray[Scalar]:
    """Rearrange per-user `state` by `old_rows`, with zeros for newcomers."""
    moved = np.zeros((len(rows), *state.shape[1:]), state.dtype)
    stayed = rows >= 0
    moved[stayed] = state[rows[stayed]]
    return moved
