"""Which of a file's variables is the channel. None that could be is passed over in silence."""

import math
import re
from itertools import permutations
from typing import Any

from numpy.typing import NDArray

from safebeam.files import names
from safebeam.files.numpy_files import MASK
from safebeam.files.stored import Index, Stored, Unreadable

Variables = dict[str, Stored | Unreadable]

_CHANNEL_LIKE = re.compile(r"(^|[./])(h($|[^a-z]|est|hat|true|dl|ul|all|mat)|chan|csi|coeff)", re.I)


def choose(variables: Variables, wanted: str | None, lone: bool) -> tuple[str, Stored]:
    """`lone` says that the format holds one array, and not named variables."""
    pairs, halves = _pairs(variables)
    variables = pairs | variables
    if not variables:
        raise ValueError("the file holds no array of numbers")
    passed: list[str] = []
    if wanted is None:
        found = [name for name in variables if name not in halves and _is_sizeable(variables[name])]
        found = found or [name for name in variables if name not in halves]
        if len(found) == 1 and not (lone or _could_be_a_channel(found[0], variables[found[0]])):
            raise ValueError(f"the file holds no array, only the number {found[0]}; see --variable")
        if len(found) > 1 and (chosen := _clear_favourite({n: variables[n] for n in found})):
            passed, found = [name for name in found if name != chosen], [chosen]
        fault = "the file holds several arrays"
        offered = found
    else:
        alike = [name for name in variables if name.lower() == wanted.lstrip("/").lower()]
        found = [wanted.lstrip("/")] if wanted.lstrip("/") in variables else alike
        fault = f"the file holds no array of numbers named {wanted!r}"
        offered = found or [name for name in variables if wanted.lower() in name.lower()]
    if len(found) != 1:
        choices = _listed(variables, offered or list(variables))
        raise ValueError(f"{fault}; choose with --variable from {choices}")
    stored = variables[found[0]]
    if isinstance(stored, Unreadable):
        raise ValueError(f"{found[0]} cannot be read, since it is {stored.what}")
    if passed:
        note = f"passed over {_listed(variables, passed)}; --variable chooses another"
        stored = stored._replace(notes=(*stored.notes, note))
    return found[0], stored


def _listed(variables: Variables, chosen: list[str]) -> str:
    """A long list is cut short, so there the likeliest come first."""

    def rank(name: str) -> tuple[bool, bool]:
        own = name.rpartition("/")[2]
        return not getattr(variables[name], "is_complex", False), not _CHANNEL_LIKE.search(own)

    chosen = sorted(chosen, key=rank) if len(chosen) > names.MOST_LISTED else chosen
    each = ((name, variables[name]) for name in chosen)
    return names.few(
        [f"{name} {v.shape if isinstance(v, Stored) else f'({v.what})'}" for name, v in each]
    )


def _is_sizeable(variable: Stored | Unreadable) -> bool:
    return isinstance(variable, Unreadable) or math.prod(variable.shape) > 1


def _could_be_a_channel(name: str, variable: Stored | Unreadable) -> bool:
    named = _CHANNEL_LIKE.search(name) is not None
    return _is_sizeable(variable) or named or getattr(variable, "is_complex", False)


def _clear_favourite(candidates: Variables) -> str | None:
    """The one complex array, or else the one named as a channel, if no other could well be it."""
    arrays = {name: each for name, each in candidates.items() if isinstance(each, Stored)}
    plain = [
        name for name, each in arrays.items() if not each.nested and _CHANNEL_LIKE.search(name)
    ]
    for shortlist in ([name for name, each in arrays.items() if each.is_complex], plain):
        if len(shortlist) == 1:
            chosen = shortlist[0]
            rest = ((name, each) for name, each in candidates.items() if name != chosen)
            if not any(_rivals(chosen, arrays[chosen], *other) for other in rest):
                return chosen
    return None


def _rivals(name: str, chosen: Stored, other_name: str, other: Stored | Unreadable) -> bool:
    if _CHANNEL_LIKE.search(other_name):
        return True
    named = _CHANNEL_LIKE.search(name) is not None
    if isinstance(other, Unreadable):
        return other.what == MASK or not (named or (other.is_object and chosen.is_complex))
    if other.nested:
        return not (named or (chosen.is_complex and not other.is_complex))
    is_vector = sum(size > 1 for size in other.shape) < 2
    return other.is_complex or not (is_vector and chosen.is_complex)


def _pairs(variables: Variables) -> tuple[Variables, set[str]]:
    """The arrays that two real ones make as parts, and the names of those halves."""
    alike: dict[object, dict[names.Name, Stored]] = {}
    for text, each in variables.items():
        if isinstance(each, Stored) and not each.is_complex and (name := names.parse(text)).part:
            alike.setdefault((name.stem, name.places, each.shape, each.axes), {})[name] = each
    pairs: Variables = {}
    halves: set[str] = set()
    for real in alike.values():
        for (first, a), (second, b) in permutations(real.items(), 2):
            if names.PARTNERS.get(first.part) == second.part:
                whole = _whole_name(first.text, second.text)
                whole = f"{first.text}+{second.text}" if whole in variables or not whole else whole
                pairs[whole] = _joined(first, a, second, b)
                halves |= {first.text, second.text}
    return pairs, halves


def _whole_name(first: str, second: str) -> str:
    """What the names of two parts begin with."""
    length = next((j for j, (a, b) in enumerate(zip(first, second, strict=False)) if a != b), 0)
    return first[:length].rstrip("_./ -")


def _joined(first: names.Name, a: Stored, second: names.Name, b: Stored) -> Stored:
    def read(index: Index) -> NDArray[Any]:
        return names.joined(first, a.read(index), second, b.read(index))

    assumed = second.part == "phase" and not second.unit
    notes = (f"took {second.text} to be in radians",) * assumed
    return a._replace(read=read, is_complex=True, maybe_parts=False, notes=notes)
