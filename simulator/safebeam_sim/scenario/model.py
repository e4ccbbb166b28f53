"""The keys of a scenario, with their defaults and limits. docs/simulator.md explains each."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from safebeam.methods import find_method
from safebeam_protocol import limits

VERSION = 1
BASELINE = "nominal"

# The share of a real-time slot that the controller may use; the rest is for the round trip.
_BUDGET_SHARE = 0.5


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


_Folded = BeforeValidator(_folded)
_OneOrMore = Field(min_length=1), BeforeValidator(_listed)
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Correlation = Annotated[float, Field(ge=0, lt=1)]
Decibels = Annotated[float, Field(ge=-100, le=100)]
Slots = Annotated[int, Field(ge=0, le=10_000)]
Positives = Annotated[tuple[Positive, ...], *_OneOrMore]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _truth_is_not_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        if (
            isinstance(value, bool)
            and cls.model_fields[str(info.field_name)].annotation is not bool
        ):
            raise PydanticCustomError("not_a_switch", "should be a number or a name")
        return value


class Targets(Section):
    """The fields of `safebeam.Spec` other than the error."""

    sinr_db: Annotated[tuple[Decibels, ...], *_OneOrMore] = (7.0,)
    outage: Annotated[tuple[Annotated[float, Field(gt=0, le=1)], ...], *_OneOrMore] = (0.1,)
    noise_power: Positives = (0.1,)
    max_power: Positive | None = None
    max_antenna_power: Positives | None = None
    priority: Positives = (1.0,)


class Channel(Section):
    fading: Annotated[Literal["jakes", "gauss-markov"], _Folded] = "jakes"
    doppler_hz: NonNegative = 10.0
    rician_k_db: Annotated[float, Field(ge=-60, le=60)] | None = None
    correlation: Correlation = 0.0
    distance_m: Annotated[tuple[Annotated[float, Field(ge=1, le=1e8)], ...], *_OneOrMore] | None = (
        None
    )
    carrier_ghz: Annotated[float, Field(ge=1e-3, le=1e3)] = 3.5
    path_loss_exponent: Annotated[float, Field(ge=1, le=6)] = 3.0


class Trace(Section):
    """Measured channels that replace `Channel`. The keys are those of `read_channels`."""

    file: str | None = None
    variable: str | None = None
    axes: str | None = None
    conjugate: bool = False


class Csi(Section):
    model: Annotated[
        Literal["gaussian", "bounded", "heavy-tailed", "pilot", "quantised"], _Folded
    ] = "gaussian"
    error_variance: Annotated[tuple[Annotated[float, Field(ge=0, lt=1)], ...], *_OneOrMore] = (
        0.002,
    )
    error_correlation: Correlation = 0.0
    tail_dof: Annotated[float, Field(gt=2)] = 4.0
    pilot_power: Positive = 10.0
    pilot_length: Annotated[int, Field(ge=1)] = 4
    bits: Annotated[int, Field(ge=3, le=16)] = 6
    stated_scale: NonNegative = 1.0
    withhold: bool = False
    delay_slots: Slots = 0
    interval_slots: Annotated[Slots, Field(ge=1)] = 1
    loss: Annotated[float, Field(ge=0, le=1)] = 0.0

    @property
    def stated_as_bounded(self) -> bool:
        return self.model in ("bounded", "quantised") and not self.withhold


class Traffic(Section):
    stay_slots: Annotated[float, Field(ge=1)] | None = None
    away_slots: Annotated[float, Field(ge=1)] = 100.0


class Control(Section):
    method: Annotated[str | None, _Folded] = None
    engine: Annotated[Literal["auto", "newton", "conic"], _Folded] = "auto"
    overload: Annotated[Literal["admit", "relax"], _Folded] = "admit"
    ageing: Annotated[Literal["known", "learned", "ignored"], _Folded] = "known"
    learning: bool = False
    budget_ms: Positive | None = None
    latency_ms: NonNegative = 0.0
    hold_slots: Slots = 0


class Scenario(Section):
    """One run of the base station. Properties give the settings that follow from several keys."""

    version: int = VERSION
    name: str = "default"
    description: str = ""
    antennas: Annotated[int, Field(ge=1, le=limits.MAX_ANTENNAS)] = 8
    users: Annotated[int, Field(ge=1, le=limits.MAX_USERS)] = 4
    slots: Annotated[int, Field(ge=1)] = 1000
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    clock: Annotated[Literal["lockstep", "realtime"], _Folded] = "lockstep"
    period_ms: Annotated[float, Field(ge=0.01, le=60_000)] = 1.0
    spec: Targets = Targets()
    channel: Channel = Channel()
    trace: Trace = Trace()
    csi: Csi = Csi()
    traffic: Traffic = Traffic()
    controller: Control = Control()

    @property
    def method(self) -> str:
        """The method's full name: the chosen one, or else the usual one for the error model."""
        bounded = self.csi.stated_as_bounded
        usual = "bounded" if bounded else "bernstein"
        return find_method(self.controller.method or usual, bounded).name

    @property
    def budget_ms(self) -> float | None:
        if self.controller.budget_ms is None and self.clock == "realtime":
            return _BUDGET_SHARE * self.period_ms * self.latency_slots
        return self.controller.budget_ms

    @property
    def latency_slots(self) -> int:
        """From the slot in which an update is sent to the first slot that its beams are for."""
        slots = math.ceil(self.controller.latency_ms / self.period_ms - 1e-9)
        return max(slots, 1) if self.clock == "realtime" else slots

    @property
    def promise_slots(self) -> int:
        """For how many slots in a row one update's beams are promised."""
        return self.csi.interval_slots + self.controller.hold_slots

    @property
    def ages(self) -> bool:
        """Whether the controller is told that beams are used later than their CSI was measured."""
        oldest = self.csi.delay_slots + self.latency_slots + self.promise_slots - 1
        return oldest > 0 and self.controller.ageing != "ignored"

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != VERSION:
            raise ValueError(f"this safebeam reads scenario version {VERSION}, not {version}")
        return version

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, values, what in (
            ("spec.sinr_db", self.spec.sinr_db, "users"),
            ("spec.outage", self.spec.outage, "users"),
            ("spec.noise_power", self.spec.noise_power, "users"),
            ("spec.priority", self.spec.priority, "users"),
            ("spec.max_antenna_power", self.spec.max_antenna_power, "antennas"),
            ("channel.distance_m", self.channel.distance_m, "users"),
            ("csi.error_variance", self.csi.error_variance, "users"),
        ):
            count = getattr(self, what)
            if values is not None and len(values) not in (1, count):
                raise ValueError(f"{key} has {len(values)} values, but there are {count} {what}")
        if self.csi.error_correlation and self.csi.model not in ("gaussian", "heavy-tailed"):
            raise ValueError(f"csi.error_correlation does not apply to {self.csi.model} errors")
        if self.trace.file is not None and self.channel != Channel():
            raise ValueError("trace.file replaces the simulated channel: remove the [channel] keys")
        try:
            _ = self.method
        except ValueError as error:
            raise ValueError(f"controller.{error} (csi.model is {self.csi.model})") from None
        if self.users * self.antennas > limits.MAX_COEFFICIENTS:
            raise ValueError(f"users times antennas must be at most {limits.MAX_COEFFICIENTS}")
        return self
