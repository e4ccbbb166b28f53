"""From a stored array, and names for its axes, to (slots, users, antennas)."""

import numpy as np

from safebeam.files.stored import Stored, check_size
from safebeam.numerics.arrays import Complexes

_ORDER = ("slots", "users", "antennas", "parts")
_HOW = (
    "name each axis with --axes: slots, users, antennas, parts (real and imaginary), or any other "
    "name with the index to pick, as in --axes users,antennas,slots,subcarrier=0"
)


def arrange(stored: Stored, axes: str | None) -> Complexes:
    names = _default_names(stored) if axes is None else _parse(axes)
    if stored.maybe_parts and "parts" in names[-2:] and len(names) == len(stored.shape) + 1:
        halves = (-1, 2) if names[-1] == "parts" else (2, -1)
        table = stored.read(()).reshape(*stored.shape[:-1], *halves)
        stored = Stored(table.shape, lambda index: table[index])
    shape = stored.shape
    # MATLAB drops trailing axes of length 1.
    omitted = names[len(shape) :]
    if len(names) < len(shape) or any(
        name != "slots" and not name.endswith("=0") for name in omitted
    ):
        raise ValueError(f"--axes names {len(names)} axes, but the array has shape {shape}")
    sizes = list(zip(names, shape, strict=False))
    index = tuple(_pick(name, size) for name, size in sizes)
    kept = {name: size for name, size in sizes if name in _ORDER}
    check_size(tuple(kept.values()) if stored.sliceable else shape)
    array = np.asarray(stored.read(index))
    if "parts" in kept and (kept["parts"] != 2 or np.iscomplex(array).any()):
        raise ValueError("the parts axis must have length 2, in an array of real numbers")
    if axes is None and array.ndim == 3 and shape[-1] == 2 and array.dtype.kind != "c":
        raise ValueError(
            f"the array is real with shape {shape}, so its last axis may hold real and imaginary "
            "parts; choose --axes users,antennas,parts or --axes slots,users,antennas"
        )
    array = array.transpose([list(kept).index(name) for name in _ORDER if name in kept])
    array = array @ np.array([1, 1j]) if "parts" in kept else array
    return np.array(array, np.complex128, order="C").reshape([kept.get(n, 1) for n in _ORDER[:3]])


def _default_names(stored: Stored) -> list[str]:
    if len(stored.shape) not in (2, 3):
        raise ValueError(f"the array has shape {stored.shape}; {_HOW}")
    names = list(_ORDER[3 - len(stored.shape) : 3])
    if stored.maybe_parts:
        start = ",".join(names[:-1])
        raise ValueError(
            f"all {stored.shape[-1]} columns are real, so they may be pairs; choose --axes "
            f"{start},antennas,parts (re, im, re, im), {start},parts,antennas (re, re, im, im) "
            f"or {start},antennas (a real channel)"
        )
    return names


def _parse(axes: str) -> list[str]:
    names = [name.replace(" ", "") for name in axes.lower().split(",")]
    names = [name + "s" if name + "s" in _ORDER else name for name in names]
    for name in _ORDER:
        if names.count(name) > 1:
            raise ValueError(f"--axes names {name} twice")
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
            "or call it slots, users or antennas"
        )
    return int(choice)
