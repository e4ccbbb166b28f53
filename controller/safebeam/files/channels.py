"""One reader for every format of channel file."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safebeam.files import octave
from safebeam.files.axes import arrange
from safebeam.files.hdf5 import in_hdf5
from safebeam.files.matlab import in_mat
from safebeam.files.netcdf import in_netcdf
from safebeam.files.numpy_files import in_npy, in_npz
from safebeam.files.stored import Named
from safebeam.files.table import in_csv
from safebeam.files.text import decode
from safebeam.files.variables import choose
from safebeam.numerics.arrays import Complexes

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc")


class Reading(NamedTuple):
    """A file's channels, and what a person should be told of them."""

    H: Complexes  # (slots, users, antennas), or (slots, subbands, users, antennas)
    gaps: list[int]  # the slots of the file that were skipped
    summary: str
    warnings: list[str]

    @property
    def lines(self) -> list[str]:
        return [self.summary, *(f"warning: {warning}" for warning in self.warnings)]


def read_channels(
    path: str | PathLike[str],
    variable: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    *,
    skip_columns: Sequence[str] = (),
    skip_gaps: bool = False,
) -> Complexes:
    """The channels in a file, as (slots, users, antennas). A band has its subbands second.

    Warnings go to the logger `safebeam`. docs/files.md lists the formats.

    Args:
        variable: The array to read, if the file holds more than one.
        axes: A name for each of its axes, such as ``"users,antennas,slots,subcarrier=12"``.
        conjugate: True if the file holds h, with ``y = hᴴ w``, and not the rows of H.
        skip_columns: Headings of a table's columns, which may hold ``*``, or their numbers from 1.
        skip_gaps: Whether to leave out slots with missing values, and not refuse the file.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous; the message says which.
    """
    reading = read_file(path, variable, axes, conjugate, skip_columns, skip_gaps)
    for warning in reading.warnings:
        logging.getLogger("safebeam").warning("%s: %s", path, warning)
    return reading.H


def read_file(
    path: str | PathLike[str],
    variable: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    skip_columns: Sequence[str] = (),
    skip_gaps: bool = False,
) -> Reading:
    """As `read_channels`, but it logs nothing."""
    path = Path(path)
    lister = _lister(path)
    lone = lister in (None, in_npy)
    lister = lister or partial(in_csv, skipped=skip_columns, gaps=skip_gaps)
    try:
        name, stored = choose(dict(lister(path)), variable, lone)
        H, real = arrange(stored, axes)
        H, gaps, warnings = _without_gaps(H, skip_gaps)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(f"{path}: the file is damaged or cut short ({error})") from error
    slots, subbands, users, antennas = H.shape
    if real:
        warnings.append(
            "the channel is real; if an axis holds its parts, call that parts in --axes"
        )
    if users > antennas:
        warnings.append(f"there are {users} users but {antennas} antennas; if swapped, give --axes")
    sizes = zip(H.shape, ("slot", "subband", "user", "antenna"), strict=True)
    counts = ", ".join(f"{size} {noun}{'s' * (size != 1)}" for size, noun in sizes)
    H = H if subbands > 1 else H.reshape(slots, users, antennas)
    summary = f"Read {path}: {counts}" if lone else f"Read {name} from {path}: {counts}"
    return Reading(H.conj() if conjugate else H, gaps, summary, [*stored.notes, *warnings])


def _lister(path: Path) -> Callable[[Path], Named] | None:
    """What lists this file's variables, by its content and not its name; None for a table."""
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"\x93NUMPY"):
        return in_npy
    if head.startswith((b"PK\x03", b"PK\x05")):
        return in_npz
    if _HDF5 in (head[:8], head[512:520]):
        return in_hdf5
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return in_mat
    if head[:4] in (b"CDF\x01", b"CDF\x02"):
        return in_netcdf
    if octave.START.search(decode(head, errors="replace")):
        return octave.in_octave_text
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(
            f"{path}: the content is not NPY, NPZ, HDF5, netCDF or MAT v5 to v7.3; "
            "from MATLAB or Octave, save with -v7"
        )
    return None


def _without_gaps(H: Complexes, skip: bool) -> tuple[Complexes, list[int], list[str]]:
    """A subband that is missing in every slot, as a guard band is, becomes zeros."""
    if H.size == 0:
        raise ValueError("the array is empty")
    missing = ~np.isfinite(H)
    if not missing.any():
        return H, [], []
    if not skip:
        slot, subband, user, antenna = np.argwhere(missing)[0]
        band = f"subband {subband}, " if H.shape[1] > 1 else ""
        raise ValueError(
            f"H holds NaN or infinity at slot {slot}, {band}user {user}, antenna {antenna}; "
            "--skip-gaps leaves such slots out"
        )
    guards = missing.all(axis=(0, 2, 3))
    gaps = missing[:, ~guards].any(axis=(1, 2, 3))
    if gaps.all() or guards.all():
        raise ValueError("every slot holds NaN or infinity")
    H[:, guards] = 0
    warnings = [f"{guards.sum()} subband(s) are missing throughout, and count as zeros"] * int(
        guards.any()
    )
    if gaps.any():
        warnings.append(
            f"skipped {gaps.sum()} slot(s) with gaps; the first is slot {gaps.argmax()}"
        )
    return H[~gaps], np.flatnonzero(gaps).tolist(), warnings
