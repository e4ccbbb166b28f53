"""The wiring mistakes that a service's recording shows."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from safebeam.service.wiring import Watch
from safebeam_sim.runs.recording import entries


def wiring_warnings(log: Path, show: bool) -> list[dict[str, Any]]:
    """What the service said of the recorded beams and reports, in plain JSON values."""
    watches: defaultdict[str, Watch] = defaultdict(Watch)
    warnings = [
        {"cell": cell, "mistakes": list(finding.mistakes), "message": str(finding)}
        for cell, _, message in entries(log)
        for finding in watches[cell].see(message)
    ]
    for warning in warnings if show else ():
        print(f"Check the wiring of {warning['cell']!r}: {warning['message']}")
    return warnings
