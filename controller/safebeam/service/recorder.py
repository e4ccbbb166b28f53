"""Recording what the cells handle, for ``safebeam-sim replay``."""

import logging
from pathlib import Path

from safebeam.runlog import LogWriter
from safebeam.service.session import Job
from safebeam_protocol import Beamformers, Message, Welcome, encode

_log = logging.getLogger("safebeam.service")


class Recorder:
    """Frames are recorded without their session numbers, which are secrets."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._writer = LogWriter(path, "service")
        self._failed = False

    def observe(self, label: str, job: Job, reply: Welcome | Beamformers | None) -> None:
        if self._failed:
            return
        time_ms = 1e3 * job.arrival_s
        try:
            self._append(label, time_ms, job.message)
            if isinstance(reply, Beamformers):
                self._append(label, time_ms + reply.queue_ms + reply.elapsed_ms, reply)
        except (OSError, ValueError) as error:
            self._failed = True
            _log.error("recording has stopped, and serving goes on", extra={"cause": str(error)})

    def close(self) -> None:
        """Raises `OSError` if the disk failed."""
        self._writer.close()

    def _append(self, label: str, time_ms: float, message: Message) -> None:
        fields = {"cell": label, "time_ms": time_ms, "frame": encode(message)}
        self._writer.append("message", fields)
