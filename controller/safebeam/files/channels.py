"""One reader for every format of channel file."""

import logging
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from safebeam.files.axes import arrange
from safebeam.files.formats import variables_in
from safebeam.files.gaps import without_gaps
from safebeam.files.variables import choose
from safebeam.numerics.arrays import Complexes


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
    merge_soundings: bool = False,
    dtype: str | None = None,
    shape: str | Sequence[int] | None = None,
) -> Complexes:
    """The channels in a file, as (slots, users, antennas). A band has its subbands second.

    Warnings go to the logger `safebeam`. docs/files.md lists the formats.

    Args:
        variable: The array to read, if the file holds more than one.
        axes: A name for each of its axes, such as ``"users,antennas,slots,subcarrier=12"``.
        conjugate: True if the file holds h, with ``y = hᴴ w``, and not the rows of H.
        skip_columns: Headings of a table's columns, which may hold ``*``, or their numbers from 1.
        skip_gaps: Whether to leave out slots with missing values, and not refuse the file.
        merge_soundings: Whether to join neighbouring slots or tones until each user has sounded.
        dtype: The type of a file's bare samples, such as ``"complex64"`` or ``"ci16_le"``.
        shape: Their shape, with the last axis fastest. One length may be -1.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous; the message says which.
    """
    reading = read_file(
        path,
        variable,
        axes,
        conjugate,
        skip_columns,
        skip_gaps,
        merge_soundings=merge_soundings,
        dtype=dtype,
        shape=shape,
    )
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
    *,
    merge_soundings: bool = False,
    dtype: str | None = None,
    shape: str | Sequence[int] | None = None,
) -> Reading:
    """As `read_channels`, but it logs nothing."""
    path = Path(path)
    with path.open("rb") as file:
        head = file.read(4096)
    try:
        variables, lone = variables_in(path, head, skip_columns, dtype, shape)
        name, stored = choose(dict(variables), variable, lone)
        H, real = arrange(stored, axes)
        H, gaps, warnings = without_gaps(H, skip_gaps, merge_soundings, stored.first_gap)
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
