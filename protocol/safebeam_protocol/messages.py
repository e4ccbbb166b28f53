"""The messages, as frozen values. SPEC.md is the authority on what each field means.

Messages may be built from anything array-like; decoded ones hold read-only arrays.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]


class CellSpec(NamedTuple):
    """The promise that a cell asks for. Vectors hold one value, or one for each row of `H`.

    Errors are bounded if `error_half_width` is given, Gaussian if only `error_variance` or
    `error_covariance` is, and learned if none of them is.
    """

    sinr_db: Reals | float
    outage: Reals | float
    noise_power: Reals | float
    error_variance: Reals | float | None = None
    error_covariance: Complexes | None = None
    error_half_width: Reals | float | None = None
    max_power: float | None = None
    max_antenna_power: Reals | float | None = None
    priority: Reals | float | None = None


class Hello(NamedTuple):
    """Opens a cell, or changes its settings."""

    cell: str
    spec: CellSpec
    method: str = "bernstein"
    engine: str = "auto"
    sizes: tuple[tuple[int, int], ...] = ()  # the (users, antennas) to prepare for
    overload: str = "admit"
    learning: bool = False
    ageing: str | None = None  # "jakes" or "gauss-markov"
    doppler_hz: float | None = None
    revision: int = 0  # echoed in the reply; a `Client` sets it


class Welcome(NamedTuple):
    """The hello with this `revision` is in force, and its sizes are prepared."""

    revision: int


class Csi(NamedTuple):
    """A channel estimate, (users, antennas). Times are on the base station's clock."""

    slot: int
    H: Complexes
    user_ids: tuple[int, ...] | None = None
    budget_ms: float | None = None
    csi_time_ms: float | None = None
    apply_time_ms: float | None = None
    apply_until_ms: float | None = None
    spec: CellSpec | None = None  # replaces the hello's, for this update only


class Beamformers(NamedTuple):
    """The beams, (antennas, users), for the CSI update of `slot`, and each user's promise."""

    slot: int
    W: Complexes
    served: NDArray[np.bool_]
    outage: Reals
    sinr_db: Reals
    rung: str
    queue_ms: float = 0.0
    predict_ms: float = 0.0
    solve_ms: float = 0.0
    verify_ms: float = 0.0
    elapsed_ms: float = 0.0  # the whole step, without `queue_ms`


class OutageReport(NamedTuple):
    """Each user's counts since the previous report, up to `slot`."""

    slot: int
    user_ids: tuple[int, ...]
    promised_slots: tuple[int, ...]
    outage_slots: tuple[int, ...]


class Heartbeat(NamedTuple):
    """Keeps a cell alive, and asks for a `Health`."""


class Health(NamedTuple):
    """The controller is there. `counts` is given only outside a session."""

    ready: bool
    cells: int
    counts: dict[str, int] | None = None


class Goodbye(NamedTuple):
    """Closes a cell."""


class Error(NamedTuple):
    """A refusal. `slot` or `revision` names the CSI update or the hello that was refused."""

    code: str
    message: str
    slot: int | None = None
    revision: int | None = None


class Code(StrEnum):
    """Values of `Error.code`. Later versions may add more."""

    MALFORMED = "malformed"
    VERSION = "version"
    UNSUPPORTED = "unsupported"
    LIMIT = "limit"
    BAD_INPUT = "bad_input"
    UNKNOWN_CELL = "unknown_cell"
    STALE = "stale"
    BUSY = "busy"
    INTERNAL = "internal"
    BAD_BEAMS = "bad_beams"  # never sent: a `Client`'s own refusal


Message = Hello | Welcome | Csi | Beamformers | OutageReport | Heartbeat | Health | Goodbye | Error


class ProtocolError(ValueError):
    """A frame or a value breaks the protocol.

    Attributes:
        code: The `Code` to reply with.
        session, slot, revision: Those of the refused frame, where they could be read.
    """

    def __init__(self, message: str, code: Code = Code.MALFORMED) -> None:
        super().__init__(message)
        self.code = code
        self.session = 0
        self.slot: int | None = None
        self.revision: int | None = None
