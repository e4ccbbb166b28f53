"""One cell's controller, spoken to in protocol messages. There is no socket here."""

import numpy as np

from safebeam.control import Controller
from safebeam.forecast.ageing import Ageing
from safebeam.spec import BoundedError, GaussianError, Spec
from safebeam_protocol import Beamformers, CellSpec, Csi, Hello, OutageReport

# What is left of a budget that was all spent in the queue: the quickest rung still answers.
_LEAST_BUDGET_MS = 1e-3


class Cell:
    """Every method raises `ValueError`, naming the field, for bad input."""

    _controller: Controller
    _hello: Hello
    _spec: Spec
    _override: tuple[object, ...] | None  # stands for the update's own spec that is in force

    def __init__(self, hello: Hello) -> None:
        self._open(hello, _spec(hello.spec))

    def configure(self, hello: Hello) -> None:
        """Apply a later hello. Users keep their state if only the spec or the sizes change."""
        spec = _spec(hello.spec)
        if _design(hello) != _design(self._hello):
            self._open(hello, spec)
            return
        try:
            self._controller.update_spec(spec)
            if _shapes(hello) != _shapes(self._hello):
                _prepare(self._controller, hello)
        except ValueError:
            self._controller.update_spec(self._spec)
            raise
        self._hello, self._spec, self._override = hello, spec, None

    def solve(self, csi: Csi, queue_ms: float = 0.0) -> Beamformers:
        """The beams for `csi`, which has already waited for `queue_ms` of its budget."""
        if csi.spec is not None or self._override is not None:
            self._override_spec(csi.spec)
        budget_ms = csi.budget_ms
        if budget_ms is not None and budget_ms > 0:
            budget_ms = max(budget_ms - queue_ms, _LEAST_BUDGET_MS)
        decision = self._controller.step(
            csi.H,
            budget_ms,
            user_ids=csi.user_ids,
            csi_time_ms=csi.csi_time_ms,
            apply_time_ms=csi.apply_time_ms,
            apply_until_ms=csi.apply_until_ms,
        )
        return Beamformers(
            csi.slot,
            decision.W,
            decision.served,
            decision.outage,
            decision.sinr_db,
            decision.rung,
            queue_ms,
            *decision.stage_ms,
            decision.elapsed_ms,
        )

    def report(self, report: OutageReport) -> None:
        self._controller.report_outage(report.user_ids, report.promised_slots, report.outage_slots)

    def _open(self, hello: Hello, spec: Spec) -> None:
        ageing = None
        if hello.ageing is not None or hello.doppler_hz is not None:
            ageing = Ageing(hello.doppler_hz, hello.ageing or "jakes")
        controller = Controller(
            spec,
            hello.method,
            hello.engine,
            overload=hello.overload,
            ageing=ageing,
            learning=hello.learning,
        )
        _prepare(controller, hello)
        self._controller, self._hello, self._spec = controller, hello, spec
        self._override = None

    def _override_spec(self, given: CellSpec | None) -> None:
        """Put an update's own spec in force, or the hello's again, unless it already is."""
        override = None if given is None else _fingerprint(given)
        if override != self._override:
            self._controller.update_spec(self._spec if given is None else _spec(given))
            self._override = override


def _prepare(controller: Controller, hello: Hello) -> None:
    for num_users, num_antennas in hello.sizes:
        controller.prepare(num_users, num_antennas)


def _design(hello: Hello) -> tuple[object, ...]:
    """The settings that only a new controller can change."""
    options = hello.overload, hello.learning, hello.ageing, hello.doppler_hz
    return hello.method, hello.engine, *options


def _shapes(hello: Hello) -> tuple[object, ...]:
    """What preparation depends on: new values alone need none."""
    return hello.sizes, *(None if value is None else np.shape(value) for value in hello.spec)


def _fingerprint(spec: CellSpec) -> tuple[object, ...]:
    return tuple((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in spec)


def _spec(given: CellSpec) -> Spec:
    variance, covariance = given.error_variance, given.error_covariance
    error: GaussianError | BoundedError | None = None
    if covariance is not None:
        if variance is not None or given.error_half_width is not None:
            raise ValueError("error_covariance excludes error_variance and error_half_width")
        error = GaussianError(covariance)
    elif given.error_half_width is not None:
        error = BoundedError(given.error_half_width, variance)
    elif variance is not None:
        error = GaussianError(variance)
    return Spec(
        given.sinr_db,
        given.outage,
        given.noise_power,
        error,
        given.max_power,
        given.max_antenna_power,
        1.0 if given.priority is None else given.priority,
    )
