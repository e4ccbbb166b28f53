"""What the checks are given, and what they give back."""

from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safebeam.numerics.arrays import Complexes, Reals
from safebeam_protocol import Beamformers, CellSpec, Csi, Hello, Sounding

_SUBBANDS = 4  # of a band that are looked at, so that its width costs nothing


class Mistake(StrEnum):
    CONJUGATED = "conjugated"
    ANTENNAS = "repeated-antennas"
    STAMPS = "stamps"
    NOISE = "noise-units"


class Finding(NamedTuple):
    """There are several `mistakes` where the evidence fits each of them."""

    mistakes: tuple[Mistake, ...]
    evidence: str

    def __str__(self) -> str:
        return f"{', or '.join(_NAMES[each] for each in self.mistakes)}: {self.evidence}"


_NAMES = {
    Mistake.CONJUGATED: "the channel is conjugated",
    Mistake.ANTENNAS: "antennas repeat each other",
    Mistake.STAMPS: "the stamps do not match the estimates",
    Mistake.NOISE: "noise is stated in the wrong units",
}


class Update:
    """The estimates of one CSI update or sounding.

    Attributes:
        band: Its `H`, as (subbands, users, antennas), with anything where it is not `sounded`.
        sounded: Of the same shape, or None for all.
        spec: That of the update, or of the request that followed the sounding.
        noise: The measurement noise that is stated for its rows.
    """

    def __init__(self, hello: Hello, message: Csi | Sounding, spec: CellSpec) -> None:
        self.hello, self.message, self.spec = hello, message, spec
        band, mask = np.asarray(message.H), message.sounded
        self.band: Complexes = band if band.ndim == 3 else band[None]
        self.sounded = None if mask is None else np.broadcast_to(mask, self.band.shape)
        ids = message.user_ids
        self.ids = tuple(range(band.shape[-2]) if ids is None else ids)
        self.noise = spec.measurement_noise
        if isinstance(message, Sounding):
            own = message.measurement_noise
            self.noise = hello.spec.measurement_noise if own is None else own

    def sample(self) -> Complexes:
        """A few subbands of each user, from those that it sounded."""
        if self.sounded is None:
            return np.array(sampled(self.band))
        heard = np.logical_or.reduce(self.sounded, axis=2)
        count = min(_SUBBANDS, len(heard))
        ranks = np.outer((np.arange(count) + 0.5) / count, heard.sum(axis=0)).astype(np.intp)
        users = np.arange(len(self.ids))
        return self.at((np.argsort(~heard, axis=0, kind="stable")[ranks, users], users))

    def at(self, index: Any) -> Complexes:
        """A copy of these entries of the band, with zeros for those that were not sounded."""
        if self.sounded is None:
            return np.array(self.band[index])
        return np.where(self.sounded[index], self.band[index], 0)

    def least(self, values: Reals | float | None) -> Reals | float:
        """A field of `spec`. A request's users are not a sounding's, so those get its least."""
        if values is None:
            return 0.0
        return float(np.min(values)) if isinstance(self.message, Sounding) else values


class Answer(NamedTuple):
    """Beams, with the spec and the users that they were asked for."""

    hello: Hello
    spec: CellSpec
    ids: tuple[int, ...]
    beams: Beamformers


def spread(count: int) -> slice:
    """A few of so many subbands."""
    stride = -(-count // _SUBBANDS) or 1
    return slice(stride // 2, None, stride)


def sampled(band: NDArray[Any]) -> NDArray[Any]:
    return band[spread(len(band))]


def energy(rows: Complexes) -> Reals:
    squares: Reals = np.vecdot(rows, rows).real
    return squares
