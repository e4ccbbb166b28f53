"""The arrays in NPY and NPZ files. Nothing is ever unpickled."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from safebeam.files.stored import Index, Named, Stored, Unreadable, check_size, lazily

MASK = "a mask, which is not applied: fill the masked entries with NaN"


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def in_npy(path: Path) -> Named:
    with path.open("rb") as file:
        found = lazily(*_header(file), lambda index: np.load(path, mmap_mode="r")[index])
    if found is not None:
        yield path.stem, found._replace(sliceable=True) if isinstance(found, Stored) else found


def in_npz(path: Path) -> Named:
    def read(member: str, index: Index) -> NDArray[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)[index]

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, dtype = _header(file)
            name, found = member.removesuffix(".npy"), lazily(shape, dtype, partial(read, member))
            if dtype.kind == "b" and "mask" in name.lower():
                check_size(shape)
                if (mask := read(member, ())).any() and not mask.all():
                    found = Unreadable(MASK)
            if found is not None:
                yield name, found
