"""From a table's columns of parts to its complex values."""

from collections import Counter

import numpy as np

from safebeam.files import names
from safebeam.files.names import Name
from safebeam.numerics.arrays import Complexes

_ROUNDING = 0.02  # of the largest value; it lets a phase be rounded to whole degrees


def join_parts(values: Complexes, parsed: list[Name]) -> tuple[Complexes, list[Name], list[str]]:
    """The values, a heading for each, and notes. A value that is given in two forms counts once."""
    kept: dict[object, tuple[int, int, Complexes]] = {}
    met: Counter[object] = Counter()
    repeats = []
    for j, k in sorted(_pairs(parsed), key=lambda pair: parsed[pair[0]].part != "real"):
        first, second = parsed[j], parsed[k]
        value = names.joined(first, values[:, j], second, values[:, k])
        # Pairs that are headed alike, as in re,im,re,im, are different values.
        form = first.places, *(w for w in names.words_of(first.text) if w.isalpha())
        met[form] += 1
        a, b, known = kept.setdefault((first.places, met[form]), (j, k, value))
        if a == j:
            continue
        both = np.isfinite(value) & np.isfinite(known)
        if (abs(value[both] - known[both]) > _ROUNDING * abs(known[both]).max(initial=0)).any():
            raise ValueError(
                f"{parsed[a].text!r} and {parsed[b].text!r} give other values than {first.text!r} "
                f"and {second.text!r}; pass over one pair, as by --skip-columns "
                f"'{first.text},{second.text}'"
            )
        repeats += [first.text, second.text]
    firsts, seconds, joined = zip(*sorted(kept.values(), key=lambda each: each[0]), strict=True)
    assumed = any(parsed[k].part == "phase" and not parsed[k].unit for k in seconds)
    notes = ["took the phases to be in radians"] * assumed
    if repeats:
        notes.append(f"passed over {names.few(repeats)}, which give the same values again")
    return np.array(joined).T, [parsed[j] for j in firsts], notes


def _pairs(parsed: list[Name]) -> list[tuple[int, int]]:
    """Each first part takes the next second part that is headed alike."""
    free, pairs = list(range(len(parsed))), []
    for j, name in enumerate(parsed):
        wanted = names.PARTNERS.get(name.part), name.places
        if match := [k for k in free if (parsed[k].part, parsed[k].places) == wanted]:
            pairs.append((j, match[0]))
            free = [k for k in free if k not in pairs[-1]]
    if free:
        text = parsed[free[0]].text
        raise ValueError(
            f"column {text!r} is not half of a pair of real and imaginary parts, or of magnitude "
            f"and phase; --skip-columns '{text}' passes over it"
        )
    return pairs
