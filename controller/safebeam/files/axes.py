"""From a stored array, and names for its axes, to (slots, subbands, users, antennas)."""

import math

import numpy as np

from safebeam.files.names import axis_named
from safebeam.files.stored import Stored, check_size, in_memory
from safebeam.numerics.arrays import Complexes

_ORDER = ("slots", "subbands", "users", "antennas", "parts")
_DEFAULT = ("slots", "users", "antennas")
_HOW = (
    "name each axis with --axes: slots, subbands, users, antennas, parts (real and imaginary), or "
    "any other name with the index to pick, as in --axes users,antennas,slots,subcarrier=0"
)


def arrange(stored: Stored, axes: str | None) -> tuple[Complexes, bool]:
    """The channels, and whether they were stored as real numbers."""
    names = _default_names(stored) if axes is None else _parse(axes)
    if "parts" in names[-2:] and len(names) == len(stored.shape) + 1 and _in_pairs(stored):
        check_size(stored.shape)
        halves = (-1, 2) if names[-1] == "parts" else (2, -1)
        whole = stored.read((slice(None),) * len(stored.shape))
        stored = in_memory(np.reshape(whole, (*stored.shape[:-1], *halves)))
    shape = stored.shape
    # MATLAB drops trailing axes of length 1.
    omitted = names[len(shape) :]
    if len(names) < len(shape) or any(
        name not in ("slots", "subbands") and not name.endswith("=0") for name in omitted
    ):
        raise ValueError(f"--axes names {len(names)} axes, but the array has shape {shape}")
    sizes = list(zip(names, shape, strict=False))
    index = tuple(_pick(name, size) for name, size in sizes)
    kept = [(name, size) for name, size in sizes if name in _ORDER]
    check_size(tuple(size for _, size in kept) if stored.sliceable else shape)
    array = np.asarray(stored.read(index))
    # Axes of one name become one, as a panel's rows and columns do, with the last fastest.
    array = array.transpose(sorted(range(len(kept)), key=lambda j: _ORDER.index(kept[j][0])))
    whole_shape = [math.prod(size for own, size in kept if own == name) for name in _ORDER[:4]]
    if paired := "parts" in names:
        if array.shape[-1] != 2 or np.iscomplex(array).any():
            raise ValueError("the parts axis must have length 2, in an array of real numbers")
        array = array @ np.array([1, 1j])
    H = np.array(array, np.complex128, order="C").reshape(whole_shape)
    return H, not (paired or H.imag.any())


def _in_pairs(stored: Stored) -> bool:
    return not stored.is_complex and bool(stored.shape) and stored.shape[-1] % 2 == 0


def _default_names(stored: Stored) -> list[str]:
    """The file's own names if all are known; else the usual order, if the file's do not deny it."""
    shape = stored.shape
    names = [axis_named(name).replace("times", "slots") for name in stored.axes]
    if "cell" in stored.axes:
        raise ValueError(
            f"the cell array has shape {shape}, with its own axes first; {_HOW}. For a matrix in "
            "each cell, that may be slots,users,antennas or users,slots,antennas"
        )
    if not (all(names) and "antennas" in names and len(set(names)) == len(names)):
        usual = list(_DEFAULT[3 - len(shape) :]) if len(shape) in (2, 3) else []
        if not usual or any(own not in ("", name) for own, name in zip(names, usual, strict=False)):
            called = f", called {', '.join(stored.axes)}" if stored.axes else ""
            raise ValueError(f"the array has shape {shape}{called}; {_HOW}")
        if len(shape) == 3 and shape[-1] == 2 and not stored.is_complex:
            raise ValueError(
                f"the array is real with shape {shape}, so its last axis may hold real and "
                "imaginary parts; choose --axes users,antennas,parts or --axes slots,users,antennas"
            )
        names = usual
    if stored.maybe_parts:
        start = ",".join(names[:-1])
        raise ValueError(
            f"all {shape[-1]} columns are real, so they may be pairs; choose --axes "
            f"{start},antennas,parts (re, im, re, im), {start},parts,antennas (re, re, im, im) "
            f"or {start},antennas (a real channel). Magnitude and phase need such headings"
        )
    return names


def _parse(axes: str) -> list[str]:
    names = [name.replace(" ", "") for name in axes.lower().split(",")]
    names = ["subbands" if name in ("subcarrier", "subcarriers") else name for name in names]
    names = [name + "s" if name + "s" in _ORDER else name for name in names]
    for name in ("users", "parts"):
        if names.count(name) > 1:
            raise ValueError(f"--axes names {name} twice; pick an entry of one, as in other=0")
    if "antennas" not in names:
        raise ValueError(f"--axes {axes} does not name the antennas; {_HOW}")
    return names


def _pick(name: str, size: int) -> int | slice:
    if name in _ORDER:
        return slice(None)
    label, equals, choice = name.partition("=")
    if not equals and size == 1:
        return 0
    if not choice.isdecimal() or int(choice) >= size:
        raise ValueError(
            f"--axes {name}: this axis has length {size}, so pick {label}=0 to {label}={size - 1}, "
            "or call it slots, subbands, users or antennas"
        )
    return int(choice)
