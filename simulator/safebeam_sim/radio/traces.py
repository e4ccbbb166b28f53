"""Measured channels in a scenario: their sizes, and whether the stated error can fit them."""

import logging
import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from safebeam.files import Reading, read_file
from safebeam.numerics.arrays import Complexes, Reals
from safebeam_sim.radio.channels import Measured
from safebeam_sim.scenario import Scenario, with_overrides
from safebeam_sim.scenario.model import Trace

_CLEAR = 4.0  # times the error's power, under which a channel is mostly its error
_VISIBLE = 0.02  # of the slots, from which that is worth a warning
_CHECKED = 4096  # channels at most

_log = logging.getLogger("safebeam")


def fit_to_trace(scenario: Scenario) -> Scenario:
    """`scenario` with the sizes of its trace, if it has one, wherever it sets none itself."""
    if scenario.trace.file is None:
        return scenario
    sizes = zip(
        ("slots", "subbands", "users", "antennas"), _read(scenario.trace).shape, strict=True
    )
    return with_overrides(
        scenario, {key: size for key, size in sizes if key not in scenario.model_fields_set}
    )


def measured(scenario: Scenario) -> Measured:
    channels = _read(scenario.trace)
    _, subbands, users, antennas = channels.shape
    if (subbands, users, antennas) != (scenario.subbands, scenario.users, scenario.antennas):
        band = f", in {subbands} subbands and not {scenario.subbands}"
        raise ValueError(
            f"{scenario.trace.file} has {users} users and {antennas} antennas, but the scenario "
            f"asks for {scenario.users} and {scenario.antennas}"
            f"{band * (subbands != scenario.subbands)}; leave the sizes out, "
            "or name the file's axes"
        )
    source = Measured(channels)
    for warning in read_trace(scenario.trace).warnings:
        _warn_once(warning)
    if not scenario.csi.withhold and scenario.csi_model not in ("pilot", "quantised"):
        variances = np.array(scenario.csi.error_variance) * source.statistics.gain
        if cause := _misfit(source.channels, variances):
            _warn_once(f"the stated error does not fit all of {scenario.trace.file}: {cause}")
    return source


def _read(trace: Trace) -> Complexes:
    """(slots, subbands, users, antennas)."""
    H = read_trace(trace).H
    return H if H.ndim == 4 else H[:, None]


def read_trace(trace: Trace) -> Reading:
    status = Path(str(trace.file)).stat()
    return _read_version(trace, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=1)
def _read_version(trace: Trace, version: tuple[int, ...]) -> Reading:
    options = trace.model_dump()
    try:
        return read_file(options.pop("file"), **options)
    except ValueError as error:  # these options are keys here, and not flags
        advice = re.sub(r"--(dtype|shape) ", r"--set trace.\1=", str(error))
        advice = advice.replace("--merge-soundings", "--set trace.merge_soundings=true")
        raise ValueError(advice) from None


def _misfit(channels: Complexes, variances: Reals) -> str:
    """Where a user's own part of the channel is lost in the error, no one variance describes it."""
    users, antennas = channels.shape[2:]
    H = channels.reshape(-1, users, antennas)
    H = H[:: len(H) // _CHECKED + 1]
    faded = np.vecdot(H, H).real < _CLEAR * antennas * variances
    shadowed = np.zeros_like(faded)
    if users <= antennas:
        inverse = np.linalg.inv(H @ H.conj().mT + 1e-12 * np.eye(users))
        apart = 1 / np.einsum("skk->sk", inverse).real
        shadowed = ~faded & (apart < _CLEAR * (antennas - users + 1) * variances)
    for lost, cause in (
        (faded, "fades into it"),
        (shadowed, "differs from the others' by little more"),
    ):
        if (shares := lost.mean(axis=0)).max() > _VISIBLE:
            return (
                f"in {shares.max():.0%} of the slots the channel of user {shares.argmax()} "
                f"{cause}. The CSI is then mostly noise, so expect refusals, or broken promises"
            )
    return ""


@lru_cache(maxsize=16)
def _warn_once(message: str) -> None:
    _log.warning("warning: %s", message)
