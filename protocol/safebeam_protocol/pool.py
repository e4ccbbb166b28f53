"""Replies that list only the users who were chosen from a pool, and the way back to all users."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safebeam_protocol.messages import Beamformers

_NOT_ADMITTED = 3  # among the reasons
# What a user that is left out has.
_BLANKS = {"served": False, "outage": 1.0, "sinr_db": 0.0, "rate": 0.0, "mcs": -1}


def shortened(beams: Beamformers, chosen: NDArray[np.intp]) -> Beamformers:
    """`beams` for the users at these rising places, or for the first if there are none."""
    assert beams.reason is not None
    chosen = chosen if len(chosen) else np.zeros(1, np.intp)
    first = beams.reason.reshape(-1, beams.reason.shape[-1])[0]
    left_out = np.where(first, first, np.uint8(_NOT_ADMITTED))
    left_out[chosen] = 0
    listed: dict[str, Any] = {
        name: np.ascontiguousarray(values[..., chosen])
        for name in ("W", "reason", *_BLANKS)
        if (values := getattr(beams, name)) is not None
    }
    return beams._replace(left_out=left_out, **listed)


def places(beams: Beamformers) -> NDArray[np.intp]:
    """Where the columns of `W` are among the users that were asked for."""
    if beams.left_out is None:
        return np.arange(beams.W.shape[-1])
    return np.logical_not(beams.left_out).nonzero()[0]


def widened(beams: Beamformers) -> Beamformers:
    """`beams` with a column for each user that was asked for."""
    if (left_out := beams.left_out) is None:
        return beams
    chosen, count = places(beams), len(left_out)
    # Each user's beams lie together, so that the zeros of a large pool are never touched.
    W = np.zeros((count, *beams.W.shape[:-1]), beams.W.dtype).transpose(*range(1, beams.W.ndim), 0)
    W[..., chosen] = beams.W
    whole: dict[str, Any] = {"W": W, "left_out": None}
    for name, blank in (*_BLANKS.items(), ("reason", left_out)):
        if (values := getattr(beams, name)) is not None:
            whole[name] = spread = np.empty((*values.shape[:-1], count), values.dtype)
            spread[...] = blank
            spread[..., chosen] = values
    return beams._replace(**whole)
