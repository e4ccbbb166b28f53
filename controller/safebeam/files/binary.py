"""The numeric arrays in NumPy, MATLAB and HDF5 files, by name. Nothing is ever unpickled."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from safebeam.files.stored import MAX_ENTRIES, Index, Stored, in_memory

Named = Iterator[tuple[str, Stored]]

_NUMERIC = "iufc"
_MATLAB_NUMERIC = ("double", "single", "int", "uint")
_MAT_COMPRESSED = 15
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def in_npy(path: Path) -> Named:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.kind in _NUMERIC:
        yield path.stem, Stored(shape, lambda index: np.load(path, mmap_mode="r")[index], True)


def in_npz(path: Path) -> Named:
    def read(member: str, index: Index) -> NDArray[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)[index]

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                if dtype.kind in _NUMERIC:
                    yield member.removesuffix(".npy"), Stored(shape, partial(read, member))


def in_mat(path: Path) -> Named:
    """MAT files up to v7. A field of a struct is named ``struct.field``."""
    from scipy.io import loadmat, whosmat

    def read(name: str, index: Index = ()) -> NDArray[Any]:
        array: NDArray[Any] = loadmat(path, variable_names=[name])[name]
        return array[index]

    if _inflated_size(path) > 16 * MAX_ENTRIES + 2**20:
        raise ValueError("the file is too large for this format; save it with -v7.3")
    for name, shape, kind in whosmat(path):
        if kind.startswith(_MATLAB_NUMERIC):
            yield name, Stored(shape, partial(read, name))
        elif kind == "struct":
            yield from _fields(name, read(name))


def _inflated_size(path: Path) -> int:
    """The bytes that a MAT file's variables take once decompressed, from their tags alone."""
    total = 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while len(head := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(head)
            end = file.tell() + size
            if kind == _MAT_COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            total += size
            file.seek(end)
    return total


def _fields(name: str, value: object) -> Named:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in _NUMERIC:
        yield name, in_memory(value)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())


def in_hdf5(path: Path) -> Named:
    """HDF5, and MAT v7.3, whose arrays get their MATLAB order of axes back."""
    import h5py

    def read(name: str, matlab: bool, index: Index) -> NDArray[Any]:
        with h5py.File(path, "r") as file:
            parts = _parts(file[name].dtype)
            values = np.asarray(file[name][index[::-1] if matlab else index])
        if parts:
            values = values[parts[0]] + 1j * values[parts[1]]
        return values.T if matlab else values

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)  # follows no link out of the file
        for name in names:
            item = file[name]
            if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
                continue
            kind = np.asarray(item.attrs.get("MATLAB_class", ""), str).item()
            if kind and (not kind.startswith(_MATLAB_NUMERIC) or "MATLAB_empty" in item.attrs):
                continue
            elsewhere = item.external or item.is_virtual
            if (item.dtype.kind in _NUMERIC or _parts(item.dtype)) and not elsewhere:
                shape = item.shape[::-1] if kind else item.shape
                stored = Stored(shape, partial(read, name, bool(kind)), sliceable=True)
                yield (name.replace("/", ".") if kind else name), stored


def _parts(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The real and the imaginary field, if `dtype` is a complex number stored as a pair."""
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in _PART_NAMES:
        if fields.keys() == {real, imaginary}:
            return fields[real], fields[imaginary]
    return None
