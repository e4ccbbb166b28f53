"""The append-only log that the simulator and ``safebeam serve --record`` write.

A log is a header followed by records, each a kind and named fields; docs/logs.md gives the bytes.
"""

from safebeam.runlog.format import SUFFIX, VERSION, Record
from safebeam.runlog.reader import read_header, read_records
from safebeam.runlog.writer import LogWriter

__all__ = ["SUFFIX", "VERSION", "LogWriter", "Record", "read_header", "read_records"]
