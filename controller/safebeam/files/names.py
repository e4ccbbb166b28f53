"""What a heading, or the name of a variable or a dimension, says."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_AXES = {
    "slots": "slot snapshot sfn frame subframe tti sample packet",
    "times": "time timestamp t",
    "subbands": "subband subcarrier tone sc prb rb frequency freq",
    "users": "user ue rnti",
    "antennas": "antenna ant",
    "parts": "part complex ri reim iq",
}
_PARTS = {
    "real": "re real i",
    "imaginary": "im imag imaginary q",
    "magnitude": "mag magnitude abs amp amplitude",
    "phase": "phase angle arg",
}
_UNITS = {"db": "db", "degrees": "deg degree degrees", "radians": "rad radian radians"}
_FILLERS = ("id", "index", "idx", "no", "number", "num", "s", "ms", "us", "ns", "hz", "khz", "mhz")
_PORT = {"rx", "tx", "port", "chain", "element"}
_PANEL = {"row", "col", "column", "pol"}
_AXIS_OF, _PART_OF, _UNIT_OF = (
    {word: meaning for meaning, words in table.items() for word in words.split()}
    for table in (_AXES, _PARTS, _UNITS)
)
PARTNERS = {"real": "imaginary", "magnitude": "phase"}
MOST_LISTED = 12  # names in one message


class Name(NamedTuple):
    """``ue0_ant3_gain_re`` has the places of a user and an antenna, a stem, and a part."""

    text: str
    stem: tuple[str, ...]
    places: tuple[tuple[str, int], ...]  # the axis is empty for a bare number
    part: str
    unit: str

    @property
    def family(self) -> tuple[object, ...]:
        """What the columns of one channel share."""
        return self.stem, tuple(axis for axis, _ in self.places)


def words_of(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower()
    return re.findall(r"[a-z]+|(?<![\w-])-\d+|(?<=_)-\d+|\d+", spaced)


def axis_named(text: str) -> str:
    """The axis that an index column or a dimension stands for; empty if none."""
    words = [word for word in words_of(text) if word not in _FILLERS]
    return _axis(words[0]) if len(words) == 1 else ""


def is_port(words: Sequence[str]) -> bool:
    """Whether they name antennas without saying whose, as ``rx_port`` and ``tx_ant`` do."""
    rest = {word.removesuffix("s") for word in words if word not in _FILLERS}
    return bool(rest & _PORT) and all(_axis(word) == "antennas" for word in rest - _PORT)


def is_panel(words: Sequence[str]) -> bool:
    """Whether they name one of a panel's dimensions, as ``ant_row`` does."""
    return len(words) == 2 and _axis(words[0]) == "antennas" and words[1] in _PANEL


def few(names: Sequence[str]) -> str:
    """Names for a message, with a count in place of most if they are many."""
    if len(names) <= MOST_LISTED:
        return ", ".join(names)
    shown = MOST_LISTED // 3
    return f"{', '.join(names[:shown])} and {len(names) - shown} more, {len(names)} in all"


def parse(text: str) -> Name:
    stem: list[str] = []
    places: list[tuple[str, int]] = []
    part = unit = ""
    for word in words_of(re.sub(r"^([Hh])(re|im|real|imag)(?![a-z])", r"\1 \2", text, flags=re.I)):
        if not word.isalpha():
            axis = _axis(stem[-1]) if stem else ""
            if axis in ("slots", "subbands", "users", "antennas"):
                stem.pop()
            places.append(("" if axis in ("times", "parts") else axis, int(word)))
        elif word in _PART_OF and not part:
            part = _PART_OF[word]
        elif word in _UNIT_OF:
            unit = _UNIT_OF[word]
        elif not (part and word == "part"):
            stem.append(word)
    return Name(text, tuple(stem), tuple(places), part, unit)


def joined(first: Name, a: NDArray[Any], second: Name, b: NDArray[Any]) -> NDArray[Any]:
    """Complex values from real and imaginary parts, or from magnitude and phase."""
    if np.iscomplex(a).any() or np.iscomplex(b).any():
        raise ValueError(
            f"{first.text} and {second.text} are named as parts, but hold complex numbers"
        )
    a, b = np.real(a).astype(float), np.real(b).astype(float)
    if first.part == "real":
        return np.asarray(a + 1j * b)
    if first.unit != "db" and (a < 0).any():
        raise ValueError(f"{first.text} is negative; if it is in decibels, add _db to its name")
    if not second.unit and (np.abs(b) > 2 * np.pi + 0.01).any():
        raise ValueError(f"{second.text} passes 2π; add _deg or _rad to its name")
    size = 10 ** (a / 20) if first.unit == "db" else a
    return np.asarray(size * np.exp(1j * (np.radians(b) if second.unit == "degrees" else b)))


def _axis(word: str) -> str:
    return _AXIS_OF.get(word) or _AXIS_OF.get(word.removesuffix("s"), "")
