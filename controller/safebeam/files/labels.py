"""From the labels in a table's index columns to positions along an axis."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from safebeam.files.cells import Row, number
from safebeam.numerics.arrays import Indices, Reals

_SHORTEST_PERIOD = 10  # of a slot counter; fewer slots out of order are just that

Places = dict[str, Indices]  # each row's, or each column's, along each axis


def positions(
    rows: list[Row], columns: list[int], axis: str, by_order: bool, others: Places, notes: list[str]
) -> Indices:
    """Each row's rank among its labels: by value, or for words and several columns as they come."""
    for j in columns:
        if empty := next((row for row in rows if not row.cells[j]), None):
            raise ValueError(f"line {empty.line}, column {j + 1} is empty")
    labels = [tuple(row.cells[j].casefold() for j in columns) for row in rows]
    values = [number(label[0]) for label in labels]
    if axis in ("slots", "subbands") and len(columns) > 1:
        return _by_counters(labels, others)
    if by_order or len(columns) > 1 or None in values:
        return in_order_met(labels)
    numbers = np.array(values, complex).real
    if not (finite := np.isfinite(numbers)).all():
        raise ValueError(
            f"line {rows[finite.argmin()].line}, column {columns[0] + 1} is not a finite number, "
            f"so it is none of the {axis}; correct or remove that line"
        )
    if axis == "times" and all(label[0].isdecimal() for label in labels):
        first = min(int(label[0]) for label in labels)  # nanoseconds since 1970 outrun a float
        numbers = np.array([int(label[0]) - first for label in labels], float)
    return ranked(_unwrapped(numbers, others) if axis == "slots" else numbers, f"the {axis}", notes)


def _by_counters(labels: list[tuple[str, ...]], others: Places) -> Indices:
    """Such as a frame and a slot: by value if each user meets them so, and else as they come."""
    if all(cell.isdecimal() for label in labels for cell in label):
        ranks = np.unique(np.array(labels, float), axis=0, return_inverse=True)[1].ravel()
        last: dict[int, int] = {}
        for series, rank in dict.fromkeys(
            zip(_series(others, len(labels)), ranks.tolist(), strict=True)
        ):
            if rank < last.get(series, 0):
                break
            last[series] = rank
        else:
            return ranks
    return in_order_met(labels)


def _series(others: Places, count: int) -> Indices:
    """Rows with the same places along the other axes get the same number."""
    return in_order_met(list(zip(*others.values(), strict=True)) or [0] * count)


def _unwrapped(slots: Reals, others: Places) -> Reals:
    """A counter wraps if, for each user and antenna, it only ever moves a little way forwards."""
    period, counts = slots.max() + 1, slots.copy()
    series = _series(others, len(slots))
    for members in np.split(np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1]):
        steps = np.diff(slots[members])
        if period < _SHORTEST_PERIOD or ((steps < 0) & (steps % period > period / 4)).any():
            return slots
        if (steps < 0).any() and (steps > period / 4).any():
            return slots
        counts[members[1:]] += period * np.cumsum(steps < 0)
    return counts


def ranked(numbers: Reals, what: str, notes: list[str]) -> Indices:
    _, firsts, ranks = np.unique(numbers, return_index=True, return_inverse=True)
    if (np.diff(firsts) < 0).any():
        notes.append(f"{what} were reordered by their numbers")
    return ranks


def in_order_met(labels: Sequence[Hashable]) -> Indices:
    order = {label: rank for rank, label in enumerate(dict.fromkeys(labels))}
    return np.array([order[label] for label in labels])


def counted(places: Places, count: int) -> Indices:
    """For each of `count` rows, how many before it have the same places."""
    seen: Counter[tuple[int, ...]] = Counter()
    counts = []
    for key in zip(*places.values(), strict=True) if places else [()] * count:
        counts.append(seen[key])
        seen[key] += 1
    return np.array(counts)
