"""Stable user ids, by which state follows a user when the rows of `H` change."""

import operator
from collections.abc import Sequence

import numpy as np

from safebeam.numerics.arrays import Indices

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
