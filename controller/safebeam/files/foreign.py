"""Formats that are known but not read. Each is refused by name, with a way to convert it."""

import re
import zipfile
from pathlib import Path

_OLD_TORCH = b"\x8a\x0a" + 0x1950A86A20F9469CFC6C.to_bytes(10, "little")
# Protocols 2 to 5 name themselves. The two before start with an array, a list or a dictionary.
_PICKLE = re.compile(rb"\x80[\x02-\x05]|c(numpy|copy_?reg)[\w.]*\n\w+\n|\([dl]p\d\n|[]}]q[\0\1]")
_PACKED = re.compile(rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar[\0 ]", re.S)
_SPREADSHEET = "a spreadsheet; save it as CSV"
_ARCHIVE = "compressed, or an archive; unpack it, and give the file that holds the channel"


def refuse_foreign(path: Path, head: bytes) -> None:
    """Only the file's signature is looked at, and so nothing is unpickled."""
    found = _zipped(path) if head.startswith((b"PK\x03", b"PK\x05")) else _signed(path, head)
    if found:
        raise ValueError(f"the file is {found}")


def _zipped(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if not members or any(member.endswith(".npy") for member in members):
        return ""
    if any(member.endswith("/data.pkl") for member in members):
        return _torch(path)
    return _SPREADSHEET if {"[Content_Types].xml", "content.xml"} & {*members} else _ARCHIVE


def _signed(path: Path, head: bytes) -> str:
    name = repr(str(path))
    if _PICKLE.match(head):
        if _OLD_TORCH in head[:32]:
            return _torch(path)
        saving = _saving(path, "pickle", f"pickle.load(open({name}, 'rb'))")
        return f"a pickle, which can run code when it is loaded. If you trust it, {saving}"
    for start, kind in ((b"PAR1\x15", "Parquet"), (b"ARROW1\0", "Feather")):
        if head.startswith(start):
            table = f"pandas.read_{kind.lower()}({name})"
            return (
                f"a {kind} table; in Python, keep its headings by import pandas; {table}.to_csv("
                f"{f'{path}.csv'!r}), or save its values by {_line(path, 'pandas', table)}"
            )
    if _is_tfrecord(head):
        feature = "tf.train.Example.FromString(r.numpy()).features.feature['csi']"
        array = (
            f"[tf.io.parse_tensor({feature}.bytes_list.value[0], tf.float32) "
            f"for r in tf.data.TFRecordDataset({name})]"
        )
        return (
            "a TFRecord file; with your own feature's name and type for 'csi' and float32, save "
            f"it as NPY in Python: {_line(path, 'tensorflow as tf', array)}"
        )
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return _SPREADSHEET
    return _ARCHIVE if _PACKED.match(head) else ""


def _torch(path: Path) -> str:
    tensor = f"torch.load({str(path)!r}, 'cpu', weights_only=True).numpy(force=True)"
    return f"a PyTorch file; {_saving(path, 'torch', tensor)}"


def _saving(path: Path, module: str, array: str) -> str:
    return (
        "save it as NPY in Python, and pick the channel's key if it holds a dictionary: "
        + _line(path, module, array)
    )


def _line(path: Path, module: str, array: str) -> str:
    return f"import numpy as np, {module}; np.save({f'{path}.npy'!r}, {array})"


def _is_tfrecord(head: bytes) -> bool:
    """A record starts with 8 bytes of length, and their CRC-32C, rotated and offset."""
    crc = 0xFFFFFFFF
    for byte in head[:8]:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    crc ^= 0xFFFFFFFF
    masked = ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF
    return head[8:12] == masked.to_bytes(4, "little")
