"""What base stations run today: zero-forcing with an outer loop. None of it is safebeam's."""

from safebeam_sim.rivals.zero_forcing import ZeroForcing

__all__ = ["ZeroForcing"]
