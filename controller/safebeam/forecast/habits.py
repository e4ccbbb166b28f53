"""What a record of estimates shows of the radio: whether its phases are real, and any gaps."""

import numpy as np

from safebeam.forecast.doppler import Singles, autoregression
from safebeam.forecast.grid import evenly_spaced
from safebeam.forecast.modes import Modes
from safebeam.numerics.arrays import Flags, Reals

_RECENT = 48  # estimates that are judged
_SERIES = 16  # of a band's strongest modes that are
_WIDEST_GAP = 64  # subbands
_SURE = 0.25  # of full agreement between neighbours, which a gap that is believed may lack


def unpredictability(
    estimates: Singles, times: Reals, phases: Reals, interval: float, modes: Modes | None
) -> tuple[float, float]:
    """The share of the estimates that a short filter misses: as they are, and as they came.

    A band's `modes` part its paths, each of which is easier to follow than their sum.
    """
    recent = estimates[-_RECENT:]
    if modes is None or len(modes.delay) == 1:
        entries = recent.reshape(len(recent), -1)
        turned = np.ascontiguousarray(entries[:, :: entries.shape[1] // 8 | 1])
    else:
        space, delay = (
            m[:_SERIES].conj().astype(np.complex64) for m in (modes.space, modes.delay.T)
        )
        entries = (delay @ recent[:, : len(modes.delay)] @ space.T).reshape(len(recent), -1)
        strongest = np.argsort(np.vecdot(entries.T, entries.T).real)[-_SERIES:]
        turned = entries[:, strongest]
    untouched = turned * np.exp(1j * phases[-_RECENT:]).astype(np.complex64)[:, None]
    both = evenly_spaced(np.stack([turned, untouched], axis=1), times[-_RECENT:], interval).T
    order = min(max(both.shape[2] // 6, 1), 4)
    (_, if_turned, power), (_, if_not, _) = (autoregression(both[:, j], order) for j in (0, 1))
    return if_turned / power, if_not / power


def unseen_gaps(estimates: Singles, heard: Flags, slopes: Reals) -> Reals:
    """How many more subbands lie between each pair of neighbours than alignment took there to be.

    A timing offset turns the far side of a gap by more than was undone, in step with its `slopes`.
    """
    changes = np.diff(slopes[-_RECENT:])
    if np.ptp(changes) < 0.02:
        return np.zeros(len(heard) - 1)
    recent = estimates[-_RECENT:, : len(heard)]
    overlaps = np.vecdot(recent[:-1], recent[1:]) * heard  # the rest were only filled in
    steps = overlaps[:, 1:] * overlaps[:, :-1].conj()
    sizes = np.arange(_WIDEST_GAP)
    agreement = (steps.T @ np.exp(-1j * np.outer(changes, sizes))).real
    unexplained = np.abs(steps).sum(axis=0) - agreement[:, 0]
    gains = agreement.max(axis=1) - agreement[:, 0]
    sure = (gains > 0.5 * unexplained) & (
        agreement.max(axis=1) > (1 - _SURE) * np.abs(steps).sum(axis=0)
    )
    return np.where(sure, sizes[agreement.argmax(axis=1)], 0.0)
