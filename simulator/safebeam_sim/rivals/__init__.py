"""Zero-forcing with an outer loop, from the plainest to the strongest. None of it is safebeam's."""

from safebeam_sim.rivals.zero_forcing import ZeroForcing

__all__ = ["ZeroForcing"]
