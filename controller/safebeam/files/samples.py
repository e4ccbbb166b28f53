"""Bare binary samples, whose type is given by the user or by a SigMF recording's metadata."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safebeam.files.json_files import documents
from safebeam.files.stored import Index, Named, Stored, lazily

Shape = str | Sequence[int] | None

HOW = "give their type and shape, as in --dtype complex64 --shape -1,2,3 for 2 users and 3 antennas"

_NUMPY_TYPE = re.compile(r"complex(64|128)|float(16|32|64)|u?int(8|16|32|64)")
_SIGMF_TYPE = re.compile(r"([rc])(f32|f64|[iu]16|[iu]32|[iu]8)(?:_([lb])e)?")


def in_samples(path: Path, dtype: str, shape: Shape) -> Named:
    if shape is None:
        raise ValueError(f"bare samples have no shape of their own; {HOW}")
    yield path.stem, _mapped(path, _sample_type(dtype), _sizes(shape))


def in_sigmf(path: Path, shape: Shape) -> Named:
    """`path` is the metadata. The axes are samples and then channels, unless `shape` is given."""
    meta = documents(path)[0]
    if "global" not in meta or "core:datatype" not in (core := meta["global"]):
        raise ValueError("SigMF metadata needs global and its core:datatype; give one recording")
    data = path.with_name(Path(core.get("core:dataset") or f"{path.stem}.sigmf-data").name)
    if not data.is_file():
        raise ValueError(f"the samples are missing; put {data.name} beside the metadata")
    headers = [_count(each, "core:header_bytes", 0) for each in meta.get("captures") or ()]
    if any(headers[1:]):
        raise ValueError("headers lie between the captures; save the samples alone, or as NPY")
    sizes = [-1, _count(core, "core:num_channels", 1)] if shape is None else _sizes(shape)
    dtype = _sample_type(str(core["core:datatype"]))
    stored = _mapped(data, dtype, sizes, sum(headers), _count(core, "core:trailing_bytes", 0))
    yield path.stem, stored._replace(axes=("samples", "channels") if shape is None else ())


def _count(fields: dict[str, Any], key: str, least: int) -> int:
    """Each count that SigMF lets a file omit has its least value by default."""
    text = str(fields.get(key, least)).removesuffix(".0")
    if not text.isdecimal() or int(text) < least:
        raise ValueError(f"{key} must be a whole number from {least}, not {fields[key]!r}")
    return int(text)


def _sample_type(text: str) -> np.dtype[Any]:
    """A name must give the width, since ``complex`` has 64 bits in GNU Radio and 128 in NumPy."""
    name = text.strip().lower()
    if _NUMPY_TYPE.fullmatch(name):
        return np.dtype(name).newbyteorder("<")
    if not (match := _SIGMF_TYPE.fullmatch(name)):
        raise ValueError(
            f"{text!r} is not a type of sample; use NumPy's names, as complex64 (GNU Radio's "
            "complex), complex128, float32 or int16, or SigMF's, as cf32_le or ci16_be"
        )
    part = f"{'>' if match[3] == 'b' else '<'}{match[2][0]}{int(match[2][1:]) // 8}"
    return np.dtype([("re", part), ("im", part)] if match[1] == "c" else part)


def _sizes(shape: str | Sequence[int]) -> list[int]:
    text = shape if isinstance(shape, str) else ",".join(map(str, shape))
    sizes = [size.strip() for size in re.split("[,x×]", text.strip("()[] ,"))]
    if sizes.count("-1") > 1 or not all(re.fullmatch(r"-1|[1-9]\d*", size) for size in sizes):
        raise ValueError(f"--shape {text} must be lengths such as 2,3, of which one may be -1")
    return list(map(int, sizes))


def _mapped(
    path: Path, dtype: np.dtype[Any], sizes: list[int], header: int = 0, trailer: int = 0
) -> Stored:
    length, known = path.stat().st_size - header - trailer, abs(math.prod(sizes))
    shape = tuple(length // dtype.itemsize // known if size == -1 else size for size in sizes)
    if length <= 0 or math.prod(shape) * dtype.itemsize != length:
        raise ValueError(
            f"{length} bytes hold {length / dtype.itemsize:.12g} samples of {dtype.itemsize} "
            f"bytes, which do not fit the shape {','.join(map(str, sizes))}; correct the type or "
            "the shape, in which -1 stands for any length, or trim a recording that was cut short"
        )

    def read(index: Index) -> NDArray[Any]:
        return np.memmap(path, dtype, "r", header, shape)[index]

    stored = lazily(shape, dtype, read)
    assert isinstance(stored, Stored)
    unsigned = (dtype["re"] if dtype.names else dtype).kind == "u"
    notes = ("the samples are unsigned, and no offset was taken from them",) * unsigned
    return stored._replace(sliceable=True, notes=notes)
