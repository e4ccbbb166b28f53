"""How the caller describes the channel's motion, and the times that a promise must cover."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from numpy.typing import ArrayLike

from safebeam.numerics.arrays import finite_reals, one_each

MODELS = ("jakes", "gauss-markov")


def finite_number(name: str, value: object) -> float:
    # The test for float first saves the slow abstract check on the hot path.
    if not (isinstance(value, float | Real) and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class Ageing:
    """What is known of how the channel moves. The spectrum itself is always learned.

    Attributes:
        doppler_hz: The largest Doppler shift of any user. With it and a stated error, promises
            start at the first step. None learns the dynamics, and promises wait for that.
        model: `jakes` if no shift exceeds `doppler_hz`, or `gauss-markov` for rough fading, whose
            spectrum has no edge.
    """

    doppler_hz: float | None = None
    model: str = "jakes"

    def __post_init__(self) -> None:
        if self.doppler_hz is not None and finite_number("doppler_hz", self.doppler_hz) < 0:
            raise ValueError(f"doppler_hz must be zero or positive, not {self.doppler_hz:g}")
        if self.model not in MODELS:
            raise ValueError(f"model must be {' or '.join(MODELS)}, not {self.model!r}")


class Window(NamedTuple):
    """When each user's CSI was measured, and when the beams start and stop being used."""

    csi_times_ms: list[float]
    start_ms: float
    end_ms: float


def checked_window(
    csi_time_ms: ArrayLike | None,
    apply_time_ms: float | None,
    apply_until_ms: float | None,
    num_users: int,
) -> Window | None:
    if csi_time_ms is None:
        if apply_time_ms is None and apply_until_ms is None:
            return None
        raise ValueError("csi_time_ms is needed with apply_time_ms or apply_until_ms")
    if isinstance(csi_time_ms, float | Real):
        times = [finite_number("csi_time_ms", csi_time_ms)] * num_users
    else:
        times = one_each(
            "csi_time_ms", finite_reals("csi_time_ms", csi_time_ms), num_users
        ).tolist()
    measured = max(times)
    start = measured if apply_time_ms is None else finite_number("apply_time_ms", apply_time_ms)
    end = start if apply_until_ms is None else finite_number("apply_until_ms", apply_until_ms)
    if start < measured:
        raise ValueError(f"apply_time_ms is {start:g}, before csi_time_ms at {measured:g}")
    if end < start:
        raise ValueError(f"apply_until_ms is {end:g}, before the beams apply at {start:g}")
    return Window(times, start, end)
