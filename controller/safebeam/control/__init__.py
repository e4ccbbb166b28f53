"""The real-time controller: predict the channel, design under a deadline, promise what verifies."""

from safebeam.control.controller import Controller
from safebeam.control.decision import Decision

__all__ = ["Controller", "Decision"]
