"""One reader for every format of channel file."""

import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import numpy as np

from safebeam.files import binary
from safebeam.files.axes import arrange
from safebeam.files.stored import Stored
from safebeam.files.table import in_csv
from safebeam.numerics.arrays import Complexes

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def read_channels(
    path: str | PathLike[str],
    variable: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
) -> Complexes:
    """The channels in an NPY, NPZ, MAT, HDF5 or CSV file, as (slots, users, antennas).

    Args:
        variable: The array to read, if the file holds more than one.
        axes: A name for each of its axes, such as ``"users,antennas,slots,subcarrier=12"``.
        conjugate: True if the file holds h, with ``y = hᴴ w``, and not the rows of H.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous; the message says which.
    """
    path = Path(path)
    lister = _lister(path)
    try:
        H = arrange(_choose(dict(lister(path)), variable), axes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(f"{path}: the file is damaged or cut short ({error})") from error
    if H.size == 0:
        raise ValueError(f"{path}: the array is empty")
    if not np.isfinite(H).all():
        slot, user, antenna = np.argwhere(~np.isfinite(H))[0]
        raise ValueError(
            f"{path}: H holds NaN or infinity at slot {slot}, user {user}, antenna {antenna}"
        )
    return H.conj() if conjugate else H


def _lister(path: Path) -> Callable[[Path], binary.Named]:
    """What lists this file's arrays, judged by its content and not its name."""
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        return binary.in_npy
    if head.startswith(b"PK"):
        return binary.in_npz
    if _HDF5 in (head[:8], head[512:]):
        return binary.in_hdf5
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return binary.in_mat
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(
            f"{path}: the content is not NPY, NPZ, HDF5 or MAT v5 to v7.3; "
            "from MATLAB or Octave, save with -v7"
        )
    return in_csv


def _choose(arrays: dict[str, Stored], variable: str | None) -> Stored:
    if not arrays:
        raise ValueError(
            "the file holds no array of numbers; pickled objects, cell arrays and "
            "spreadsheets are not read"
        )
    if variable is None:
        found = [name for name in arrays if math.prod(arrays[name].shape) > 1] or list(arrays)
        fault = "the file holds several arrays"
    else:
        wanted = variable.lstrip("/")
        alike = [name for name in arrays if name.lower() == wanted.lower()]
        found = [wanted] if wanted in arrays else alike
        fault = f"the file holds no array of numbers named {variable!r}"
    if len(found) != 1:
        choices = ", ".join(f"{name} {arrays[name].shape}" for name in found or arrays)
        raise ValueError(f"{fault}; choose with --variable from {choices}")
    return arrays[found[0]]
