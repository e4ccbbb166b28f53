"""How the caller describes the channel's motion."""

from dataclasses import dataclass

from safebeam.numerics.arrays import finite_number

MODELS = ("jakes", "gauss-markov")


@dataclass(frozen=True)
class Ageing:
    """What is known of how the channel moves. The spectrum itself is always learned.

    Attributes:
        doppler_hz: The largest Doppler shift of any user. With it and a stated error, promises
            start at the first step. None learns the dynamics, and promises wait for that.
        model: `jakes` if no shift exceeds `doppler_hz`, or `gauss-markov` for rough fading, whose
            spectrum has no edge.
        coherent: True if the radio's phases are real from one sounding to the next, and False if
            they are not. None learns that for each user.
    """

    doppler_hz: float | None = None
    model: str = "jakes"
    coherent: bool | None = None

    def __post_init__(self) -> None:
        if self.doppler_hz is not None and finite_number("doppler_hz", self.doppler_hz) < 0:
            raise ValueError(f"doppler_hz must be zero or positive, not {self.doppler_hz:g}")
        if self.model not in MODELS:
            raise ValueError(f"model must be {' or '.join(MODELS)}, not {self.model!r}")
        if self.coherent not in (True, False, None):
            raise ValueError(f"coherent must be True, False or None, not {self.coherent!r}")
