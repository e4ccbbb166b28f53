"""Refitting users' models, a short stage at a time, so that no one step pays for a whole fit."""

import math
from collections.abc import Iterator, Sequence

from safebeam.forecast.stream import Stream
from safebeam.forecast.track import Track

_PATIENCE = 8  # estimates for which a refit may wait for a step with time to spare


def waiting(streams: Sequence[Stream]) -> list[Track]:
    return [track for stream in streams if (track := stream.started) and track.untidy]


def chores(streams: Sequence[Stream], hurried: bool = False) -> Iterator[None]:
    """This step's share. It may be cut short after any stage."""
    tracks = sorted(waiting(streams), key=lambda track: -track.overdue)
    if not tracks or (hurried and tracks[0].overdue < _PATIENCE):
        return
    share = math.ceil(sum(track.pace for stream in streams if (track := stream.started)))
    for track in tracks:
        while share and track.chore():
            share -= 1
            yield
