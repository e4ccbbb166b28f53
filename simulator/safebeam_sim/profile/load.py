"""Offer CSI to a controller on a fixed schedule, whether or not it keeps up."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from safebeam_protocol import Beamformers, Csi
from safebeam_sim.profile.samples import SAMPLE, Samples
from safebeam_sim.station.clocks import Peer

_LAST_REPLY_MS = 60_000
_NAP_MS = 200
_NO_ANSWER = (*[math.nan] * 7, "")


def offer(
    peer: Peer,
    updates: Sequence[Csi],
    period_ms: float,
    watch: Callable[[], None] = lambda: None,
    clock: Callable[[], float] = time.perf_counter,
) -> Samples:
    """Send `updates`, whose slots count from zero, one every `period_ms`.

    `watch` is called while the last reply is awaited, and may raise.
    """
    origin = clock()
    sends: list[tuple[float, float]] = []
    arrivals: dict[int, tuple[float, Beamformers]] = {}

    def now_ms() -> float:
        return 1e3 * (clock() - origin)

    def listen(until_ms: float) -> None:
        replies = peer.wait(max(0.0, until_ms - now_ms()) / 1e3)
        received_ms = now_ms()
        for reply in replies:
            if isinstance(reply, Beamformers):  # an error leaves its update unanswered, so late
                arrivals[reply.slot] = received_ms, reply

    for update in updates:
        due_ms = update.slot * period_ms
        listen(due_ms)
        while (started_ms := now_ms()) < due_ms - 1e-6:
            listen(due_ms)
        peer.send_csi(update)
        sends.append((started_ms, now_ms()))
    while updates[-1].slot not in arrivals and now_ms() < sends[-1][1] + _LAST_REPLY_MS:
        listen(now_ms() + _NAP_MS)
        watch()

    rows = [
        (slot * period_ms, *send, *(_answer(*arrivals[slot]) if slot in arrivals else _NO_ANSWER))
        for slot, send in enumerate(sends)
    ]
    return np.array(rows, SAMPLE)


def _answer(received_ms: float, beams: Beamformers) -> tuple[float | str, ...]:
    times_ms = beams.queue_ms, beams.predict_ms, beams.solve_ms, beams.verify_ms, beams.elapsed_ms
    return (received_ms, *times_ms, beams.served.mean(), beams.rung)
