"""What a base station checks before it puts beams on the air."""

import math

import numpy as np

from safebeam_protocol.messages import Beamformers, CellSpec

# Beams may pass a cap by this share, which is rounding.
_TOLERANCE = 1 + 1e-9


def fault(beams: Beamformers, shape: tuple[int, ...], spec: CellSpec) -> str | None:
    """Why `beams` cannot answer a channel of this `shape` under `spec`; None if they can."""
    W, (num_users, num_antennas) = beams.W, shape
    if W.shape != (num_antennas, num_users):
        return f"W has shape {W.shape}, not {(num_antennas, num_users)}"
    if not len(beams.served) == len(beams.outage) == len(beams.sinr_db) == num_users:
        return f"served, outage and sinr_db must each have {num_users} values"
    power = float(np.vdot(W, W).real)
    if not math.isfinite(power):
        return "W is not finite"
    if not math.isfinite(sum(beams.outage.tolist()) + sum(beams.sinr_db.tolist())):
        return "outage or sinr_db is not finite"
    if spec.max_power is not None and power > spec.max_power * _TOLERANCE:
        return f"W has power {power:g}, over max_power {spec.max_power:g}"
    if spec.max_antenna_power is not None:
        caps = np.asarray(spec.max_antenna_power)
        if caps.size not in (1, num_antennas) or (np.vecdot(W, W).real > caps * _TOLERANCE).any():
            return "W is over max_antenna_power"
    return None
