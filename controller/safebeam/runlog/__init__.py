"""The append-only log that the simulator and ``safebeam serve --record`` write.

A file begins with the 14 bytes ``safebeam log``, CR, LF, and a 16-bit version. Each record is a
32-bit length, a 32-bit CRC-32 of the payload, and the payload: the msgpack array [kind, fields].
Those integers are little-endian. An array is msgpack extension 1, holding [dtype, shape, bytes] in
row order. Readers skip kinds and fields that they do not know, and stop with a warning at a wrong
checksum. Version 1 has no bands, reasons or rates. The kinds are:

header: Always first, with `source` (simulator or service), `created` and package `versions`. The
    simulator adds the whole `scenario`, and the `spec` that it sent.
channels: For a block of slots from `first`: `H`, `csi`, `present`, `fed_back` and `W`. Newer logs
    add `sounded`, `interference` and `has_data`.
slots: For the same block: `present`, `served`, `reason`, `rate`, `sinr_db`, `promised_sinr_db`,
    `predicted_outage`, `power`, `due`, and the `replies` that arrived in it, as rows of slot, late,
    rung, latency and the four stage times. Newer logs add `has_data`, and with an MCS table `mcs`
    and each terminal's `lost`.
message: The service's `cell`, `time_ms`, and a `frame` of the protocol, as it was on the wire.
"""

from safebeam.runlog.format import SUFFIX, VERSION, Record
from safebeam.runlog.reader import read_header, read_records
from safebeam.runlog.writer import LogWriter

__all__ = ["SUFFIX", "VERSION", "LogWriter", "Record", "read_header", "read_records"]
