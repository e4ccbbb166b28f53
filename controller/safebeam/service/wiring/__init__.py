"""Says when a radio is wired wrong, from the messages alone. Nothing here changes a decision."""

from safebeam.service.wiring.evidence import Finding, Mistake
from safebeam.service.wiring.watch import Watch, WiringLog

__all__ = ["Finding", "Mistake", "Watch", "WiringLog"]
