"""Many antennas on a channel that one record is too short to show whole."""

import numpy as np
import pytest

import safebeam as sb
from safebeam_sim.radio import Link
from safebeam_sim.radio.sinr import below, sinr_db
from safebeam_sim.scenario import make_scenario


@pytest.mark.parametrize("outage", [0.1, 0.01])
def test_promises_hold_between_refits(outage):
    channel = {"fading": "clustered", "doppler_hz": 30, "clusters": 6, "angle_spread_deg": 23}
    keys = {
        "seed": 7,
        "subbands": 34,
        "antennas": 64,
        "users": 8,
        "channel": channel,
        "csi": {"error_variance": 0.03},
        "spec": {"sinr_db": 18, "outage": outage},
    }
    link = Link(make_scenario(keys))
    block = link.take(600)
    controller = sb.Controller(link.spec, "loading")
    served = []
    missed = []
    for now_ms, (estimate, truth) in enumerate(zip(block.csi, block.H[1:], strict=False)):
        decision = controller.step(estimate, csi_time_ms=now_ms, apply_time_ms=now_ms + 1)
        served.append(decision.served)
        missed.append(below(sinr_db(truth, decision.W, link.spec.noise_power), decision.sinr_db))
    served = np.concatenate(served)
    broken = served & np.concatenate(missed)
    assert served.mean(axis=0).min() > 0.9
    assert (broken.sum(axis=0) / served.sum(axis=0)).max() < outage
