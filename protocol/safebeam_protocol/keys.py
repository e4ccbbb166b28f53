"""CURVE keys, and their files: NAME.key holds a secret key, and NAME.pub its public one.

A key is written as 40 characters of Z85, which is what libzmq's socket options take.
"""

import codecs
import errno
import os
import re
from pathlib import Path
from typing import NamedTuple, Self

import zmq

SECRET, PUBLIC = ".key", ".pub"
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
_MAX_FILE_BYTES = 2**20


class ClientKeys(NamedTuple):
    """A base station's own secret key, and the controller's public one."""

    secret: bytes
    server: bytes

    @classmethod
    def load(cls, secret: Path, server: Path | None) -> Self:
        """Without `server`, `secret` is the controller's own, which it always admits."""
        key = _only_key(secret, SECRET)
        return cls(key, zmq.curve_public(key) if server is None else _only_key(server, PUBLIC))


class ServerKeys(NamedTuple):
    """The controller's secret key, and the public keys that may connect."""

    secret: bytes
    allowed: frozenset[bytes]

    @classmethod
    def load(cls, secret: Path, allowed: list[Path]) -> Self:
        """Each of `allowed` is a file with one public key a line, or a folder of .pub files."""
        keys: set[bytes] = set()
        for path in allowed:
            files = sorted(path.glob(f"*{PUBLIC}")) if path.is_dir() else [path]
            if not files:
                raise ValueError(f"{path} holds no {PUBLIC} file")
            keys.update(key for file in files for key in _read(file, PUBLIC))
        return cls(_only_key(secret, SECRET), frozenset(keys))


def create_keys(stem: Path) -> tuple[Path, Path]:
    """Write a new pair beside `stem`, and return the secret and public file. Never overwrites."""
    secret_file, public_file = (stem.with_name(stem.name + suffix) for suffix in (SECRET, PUBLIC))
    for path in (secret_file, public_file):
        if path.exists():
            raise FileExistsError(errno.EEXIST, "exists, and keys are never replaced", str(path))
    stem.parent.mkdir(parents=True, exist_ok=True)
    public, secret = zmq.curve_keypair()
    for path, key, mode in ((secret_file, secret, 0o600), (public_file, public, 0o644)):
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(key + b"\n")
    return secret_file, public_file


def _only_key(path: Path, kind: str) -> bytes:
    keys = _read(path, kind)
    if len(keys) > 1:
        raise ValueError(f"{path} holds {len(keys)} keys, where one is needed")
    return keys[0]


def _read(path: Path, kind: str) -> list[bytes]:
    """The first word of each line. Errors never quote the file, which may be secret."""
    if path.suffix.lower() in {SECRET, PUBLIC} - {kind}:
        raise ValueError(f"{path} is the wrong half of its pair: give the {kind} file")
    with path.open("rb") as file:
        data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise ValueError(f"{path} is too large to be a file of keys")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    keys = []
    for number, line in enumerate(
        data.decode("utf-16" if wide else "utf-8-sig", "replace").splitlines()
    ):
        word = (line.split() or ["#"])[0]
        if word == "#":
            continue
        if not _is_key(word):
            raise ValueError(f"{path}, line {number + 1}: not a key of 40 Z85 characters")
        keys.append(word.encode())
    if not keys:
        raise ValueError(f"{path} holds no key; `safebeam keys` makes one")
    return keys


def _is_key(word: str) -> bool:
    """Whether libzmq takes `word`: five Z85 characters can also spell more than 32 bits."""
    try:
        return bool(_Z85_KEY.fullmatch(word) and zmq.curve_public(word.encode()))
    except zmq.ZMQError:
        return False
