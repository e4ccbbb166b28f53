"""The arrays in HDF5 files: plain ones, MAT v7.3, Octave's, and netCDF 4.

MATLAB and Octave store their axes backwards, and get their own order back.
"""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safebeam.files.matlab import cell, object_of
from safebeam.files.netcdf import unpacked
from safebeam.files.stored import SPARSE, Index, Named, Stored, Unreadable, check_size, lazily

_MATLAB_NUMERIC = ("double", "single", "int", "uint")
_DEEPEST = 32  # links may form a loop


def in_hdf5(path: Path) -> Named:
    import h5py

    with h5py.File(path, "r") as file:
        yield from _members(path, "", file, 0)


def _members(path: Path, prefix: str, group: Any, depth: int) -> Named:
    """No link is followed, so none leads out of the file."""
    import h5py

    for key in group if depth < _DEEPEST else ():
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            yield prefix + key, Unreadable("a link to another file")
        elif isinstance(link, h5py.HardLink) and not key.startswith("#"):
            yield from _item(path, prefix + key, group[key], depth + 1)


def _item(path: Path, name: str, item: Any, depth: int) -> Named:
    import h5py

    kind = _text(item.attrs.get("MATLAB_class", ""))
    if isinstance(item, h5py.Group):
        if _is_octaves(item):
            yield from _octave(path, name, item, depth)
        elif "MATLAB_sparse" in item.attrs:
            yield name, SPARSE
        elif kind != "function_handle":
            yield from _members(path, name + ("." if kind else "/"), item, depth)
    elif not isinstance(item, h5py.Dataset) or item.shape is None or "MATLAB_empty" in item.attrs:
        return
    elif h5py.check_dtype(ref=item.dtype) and depth < _DEEPEST:
        check_size(item.shape)
        targets = (item.file[reference] for reference in np.ravel(item[()]))
        yield from cell(item.shape[::-1], [dict(_item(path, name, t, depth + 1)) for t in targets])
    elif kind and not kind.startswith(_MATLAB_NUMERIC):
        if found := object_of(kind):
            yield name, found
    elif _text(item.attrs.get("CLASS", "")) != "DIMENSION_SCALE":
        yield from _dataset(path, name, item, backwards=bool(kind))


def _is_octaves(group: Any) -> bool:
    return (
        set(group) == {"type", "value"}
        and getattr(group["type"], "dtype", np.dtype(int)).kind == "S"
    )


def _octave(path: Path, name: str, group: Any, depth: int) -> Named:
    kind, value = _text(group["type"][()]), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in {*group.attrs, *value.attrs}:
        return
    if kind == "cell":
        shape = tuple(value["dims"][()].tolist()[::-1])
        keys = sorted((key for key in value if key != "dims"), key=lambda key: int(key[1:]))
        if len(keys) == math.prod(shape):
            yield from cell(shape, [dict(_item(path, name, value[key], depth + 1)) for key in keys])
    elif kind.endswith("struct"):
        yield from _members(path, f"{name}.", value, depth)
    elif "sparse" in kind:
        yield name, SPARSE
    elif kind.endswith(("matrix", "scalar")) and "bool" not in kind:
        yield from _dataset(path, name, value, backwards=True)


def _dataset(path: Path, name: str, item: Any, backwards: bool) -> Named:
    import h5py

    def read(inner: str, attributes: dict[str, Any], index: Index) -> NDArray[Any]:
        with h5py.File(path, "r") as file:
            values = unpacked(
                np.asarray(file[inner][index[::-1] if backwards else index]), attributes
            )
        return values.T if backwards else values

    if item.external or item.is_virtual:
        yield name, Unreadable("data that is kept in another file")
        return
    if item.dtype.kind == "O":  # text, or arrays of uneven length
        if not h5py.check_string_dtype(item.dtype):
            yield name, Unreadable("arrays of uneven length")
        return
    attributes = dict(item.attrs) if "DIMENSION_LIST" in item.attrs else {}
    shape = item.shape[::-1] if backwards else item.shape
    found = lazily(shape, item.dtype, partial(read, item.name, attributes))
    if isinstance(found, Stored):
        axes = [axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in item.dims]
        found = found._replace(sliceable=True, axes=tuple(axes) if any(axes) else ())
    if found is not None:
        yield name, found


def _text(value: Any) -> str:
    return str(np.asarray(value, str).item())
