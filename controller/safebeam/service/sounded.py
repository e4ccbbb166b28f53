"""The users that a cell keeps until they are forgotten, whose records must fit in memory."""

from collections.abc import Sequence

import numpy as np

from safebeam_protocol import Code, ProtocolError, Sounding, limits


class SoundedUsers:
    """
    Attributes:
        terminals: Of the users that have been given one.
    """

    def __init__(self) -> None:
        self._ids: set[int] = set()
        self.terminals: dict[int, int] = {}
        self._layout = 0, 0  # subbands and antennas; a change starts everyone afresh

    def forget(self, user_ids: Sequence[int]) -> None:
        self._ids.difference_update(user_ids)
        for user_id in user_ids:
            self.terminals.pop(user_id, None)

    def check(self, sounding: Sounding) -> None:
        """Raises `ProtocolError` if its users would be too many."""
        ids, layout = _users_and_layout(sounding)
        known = self._ids if layout == self._layout else set()
        most = limits.MAX_SOUNDED_COEFFICIENTS // max(layout[0] * layout[1], 1)
        if len(known) + len(set(ids) - known) > most:
            raise ProtocolError(
                f"user_ids would make over {most} users of {layout[0]} subbands and "
                f"{layout[1]} antennas; forget those that have left",
                Code.LIMIT,
            )

    def add(self, sounding: Sounding) -> None:
        ids, layout = _users_and_layout(sounding)
        if layout != self._layout:
            self._ids, self.terminals, self._layout = set(), {}, layout
        self._ids.update(ids)
        if sounding.terminal_ids is not None:
            self.terminals.update(zip(ids, sounding.terminal_ids, strict=True))


def _users_and_layout(sounding: Sounding) -> tuple[Sequence[int], tuple[int, int]]:
    subbands, users, antennas = (1, 1, 1, *np.shape(sounding.H))[-3:]
    return sounding.user_ids or range(users), (subbands, antennas)
