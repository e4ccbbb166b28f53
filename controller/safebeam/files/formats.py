"""Which format a file has, by its content and not its name."""

import re
from collections.abc import Sequence
from pathlib import Path

from safebeam.files import json_files, octave, samples
from safebeam.files.foreign import refuse_foreign
from safebeam.files.hdf5 import in_hdf5
from safebeam.files.matlab import in_mat
from safebeam.files.netcdf import in_netcdf
from safebeam.files.numpy_files import in_npy, in_npz
from safebeam.files.stored import Named
from safebeam.files.table import in_csv
from safebeam.files.text import decode, is_binary, read_text

_SIGNATURES = {
    rb"\x93NUMPY": in_npy,
    rb"PK(\x03\x04|\x05\x06)": in_npz,
    rb"(.{512})?\x89HDF\r\n\x1a\n": in_hdf5,
    rb".{124}(\x00\x01IM|\x01\x00MI)": in_mat,
    rb"CDF[\x01\x02]": in_netcdf,
}
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc")
_SIGMF = re.compile(r'"core:(datatype|version)"\s*:')


def variables_in(
    path: Path, head: bytes, skipped: Sequence[str], dtype: str | None, shape: samples.Shape
) -> tuple[Named, bool]:
    """The variables of a file that starts with `head`, and whether its format holds just one."""
    lister = next((each for mark, each in _SIGNATURES.items() if re.match(mark, head, re.S)), None)
    text = decode(head, errors="replace")
    if dtype is not None and lister is None and not _is_plain(head):
        return samples.in_samples(path, dtype, shape), True
    if dtype is None and lister is None and (meta := _sigmf_metadata(path, text)):
        return samples.in_sigmf(meta, shape), True
    if lister in (None, in_npz):
        refuse_foreign(path, head)
    if lister is None and octave.START.search(text):
        lister = octave.in_octave_text
    if lister is None and path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(
            "the content is not NPY, NPZ, HDF5, netCDF or MAT v5 to v7.3; "
            "from MATLAB or Octave, save with -v7"
        )
    if lister is None and is_binary(text):
        raise ValueError(
            "the file is binary, and not NPY, NPZ, MAT, HDF5 or netCDF. If it holds bare samples, "
            f"as from GNU Radio's File Sink, {samples.HOW}"
        )
    if dtype is not None or shape is not None:
        raise ValueError("the file does not hold bare samples, so give it no type or shape")
    if lister is not None:
        return lister(path), lister is in_npy
    if json_files.is_json(text):
        return json_files.in_json(path, skipped), False
    return in_csv(path, skipped), True


def _is_plain(head: bytes) -> bool:
    return re.fullmatch(rb"[\t\n\r -~]+", head) is not None


def _sigmf_metadata(path: Path, text: str) -> Path | None:
    if path.suffix == ".sigmf-data" and (meta := path.with_suffix(".sigmf-meta")).exists():
        return meta
    return path if json_files.is_json(text) and _SIGMF.search(read_text(path)) else None
