"""The variables in netCDF 3 files, and the conventions that netCDF 4 shares with them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safebeam.files.stored import MAX_LOADED_BYTES, NUMERIC, Named, in_memory

_UNWRITTEN = 9.969209968386869e36  # netCDF's default fill for floats
_CONVENTIONS = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def in_netcdf(path: Path) -> Named:
    from scipy.io import netcdf_file

    if path.stat().st_size > MAX_LOADED_BYTES:
        raise ValueError("the file is too large for this format; save it as netCDF 4")
    with netcdf_file(path, mmap=False) as file:
        variables: dict[str, Any] = dict(file.variables)
    for name, variable in variables.items():
        if name not in variable.dimensions and variable.data.dtype.kind in NUMERIC:
            attributes = {key: getattr(variable, key, None) for key in _CONVENTIONS}
            values = unpacked(variable.data, attributes)
            yield name, in_memory(values)._replace(axes=tuple(variable.dimensions))


def unpacked(values: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """`values` at their true scale, with NaN where they are missing."""
    if not attributes or values.dtype.kind not in NUMERIC:
        return values
    fill, missing, scale, offset = (attributes.get(key) for key in _CONVENTIONS)
    absent = np.hstack([each for each in (fill, missing, _UNWRITTEN) if each is not None])
    scaled = values * (1.0 if scale is None else float(np.ravel(scale)[0]))
    scaled = scaled + (0.0 if offset is None else float(np.ravel(offset)[0]))
    return np.where(np.isin(values, absent), np.nan, scaled)
