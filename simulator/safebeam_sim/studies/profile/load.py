"""Offer CSI to a controller on a fixed schedule, whether or not it keeps up."""

import math
from collections.abc import Sequence

import numpy as np

from safebeam_protocol import Beamformers, Csi
from safebeam_sim.station.conversation import Conversation
from safebeam_sim.studies.profile.samples import SAMPLE, Samples

_LAST_REPLY_S = 60
_NO_ANSWER = (*[math.nan] * 6, "")


def offer(controller: Conversation, updates: Sequence[Csi], period_ms: float) -> Samples:
    """Send `updates`, whose slots count from zero, one every `period_ms`."""
    origin = controller.clock()
    sends = []
    answers = {}

    def now_ms() -> float:
        return 1e3 * (controller.clock() - origin)

    for update in updates:
        for beams in controller.beams_until(origin + update.slot * period_ms / 1e3):
            answers[beams.slot] = _answer(now_ms(), beams)
        started_ms = now_ms()
        controller.peer.send_csi(update)
        sends.append((update.slot * period_ms, started_ms, now_ms()))
    for beams in controller.beams_until(controller.clock() + _LAST_REPLY_S):
        answers[beams.slot] = _answer(now_ms(), beams)
        if beams.slot == updates[-1].slot:
            break
    rows = [(*send, *answers.get(slot, _NO_ANSWER)) for slot, send in enumerate(sends)]
    return np.array(rows, SAMPLE)


def _answer(received_ms: float, beams: Beamformers) -> tuple[float | str, ...]:
    times_ms = beams.queue_ms, beams.predict_ms, beams.solve_ms, beams.verify_ms
    return (received_ms, *times_ms, beams.served.mean(), beams.rung)
