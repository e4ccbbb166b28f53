"""What the checks are given, and what they give back."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals
from safebeam_protocol import Beamformers, CellSpec, Csi, Hello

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
    """One answered CSI update.

    Attributes:
        H: A few of its subbands, as (subbands, users, antennas).
        spec: The one in force for it.
    """

    def __init__(self, hello: Hello, csi: Csi, beams: Beamformers) -> None:
        self.hello, self.csi, self.beams = hello, csi, beams
        self.spec: CellSpec = hello.spec if csi.spec is None else csi.spec.within(hello.spec)
        band = np.asarray(csi.H)
        self.num_subbands = len(band) if band.ndim == 3 else 1
        stride = -(-self.num_subbands // _SUBBANDS)
        self._chosen = slice(stride // 2, None, stride)
        self.H: Complexes = self.sampled(band, *band.shape[-2:])
        self.ids = tuple(range(band.shape[-2]) if csi.user_ids is None else csi.user_ids)

    def sampled(self, values: np.ndarray, *shape: int) -> np.ndarray:
        """The subbands of `values` that `H` has."""
        return values.reshape(-1, *shape)[self._chosen]

    def each(self, values: Reals | float | None) -> Reals:
        """A field with a value for each user, and 0 if it is not given."""
        return np.zeros(len(self.ids)) + (0.0 if values is None else values)


def energy(rows: Complexes) -> Reals:
    squares: Reals = np.vecdot(rows, rows).real
    return squares
