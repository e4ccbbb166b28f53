"""What a base station checks before it puts beams on the air."""

import math

import numpy as np

from safebeam_protocol.messages import Beamformers, CellSpec

# Beams may pass a cap by this share, which is rounding.
_TOLERANCE = 1 + 1e-9
_OUT_OF_TIME = 4  # among the reasons


def fault(beams: Beamformers, shape: tuple[int, ...], spec: CellSpec) -> str | None:
    """Why `beams` cannot answer a channel of this `shape` under `spec`; None if they can."""
    W, each = np.asarray(beams.W, np.complex128), shape[:-1]
    if W.shape != (wanted := (*shape[:-2], shape[-1], shape[-2])):
        return f"W has shape {W.shape}, not {wanted}"
    if not beams.served.shape == beams.outage.shape == beams.sinr_db.shape == each:
        return f"served, outage and sinr_db must each have {math.prod(each)} values"
    if beams.reason is not None and beams.reason.shape != each:
        return f"reason must have {math.prod(each)} values"
    rates = [0.0] * each[-1] if beams.rate is None else beams.rate.tolist()
    if len(rates) != each[-1] or not 0 <= min(rates) <= sum(rates) < math.inf:
        return f"rate must have {each[-1]} finite values, zero or more"
    power = float(np.vdot(W, W).real)
    if not math.isfinite(power):
        return "W is not finite"
    if not math.isfinite(np.vdot(beams.outage, beams.sinr_db)):
        return "outage or sinr_db is not finite"
    if spec.max_power is not None and power > spec.max_power * _TOLERANCE:
        return f"W has power {power:g}, over max_power {spec.max_power:g}"
    if spec.max_antenna_power is not None:
        caps = np.asarray(spec.max_antenna_power)
        loads = (W.conj() * W).real.sum(axis=-1).reshape(-1, shape[-1]).sum(axis=0)
        if caps.size not in (1, shape[-1]) or (loads > caps * _TOLERANCE).any():
            return "W is over max_antenna_power"
    return None


def expired(beams: Beamformers) -> Beamformers:
    """`beams` without their promises, for a channel that has moved on."""
    return beams._replace(
        served=np.zeros_like(beams.served),
        outage=np.ones_like(beams.outage),
        reason=np.full(beams.served.shape, _OUT_OF_TIME, np.uint8),
        rate=np.zeros(beams.served.shape[-1]),
    )
