"""The radio link: true channels, what the base station learns of them, and who is present."""

from safebeam_sim.radio.link import Block, Link
from safebeam_sim.radio.traces import fit_to_trace

__all__ = ["Block", "Link", "fit_to_trace"]
