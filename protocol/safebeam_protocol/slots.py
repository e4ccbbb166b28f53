"""Slot numbers that wrap, as a frame counter's do."""


def unwrapped(slot: int, near: int, period: int | None) -> int:
    """The count that `slot` stands for, within half a `period` of `near`; -1 is near nothing."""
    if not period or near < 0:
        return slot
    back = (period - 1) // 2
    return near + (slot - near + back) % period - back
