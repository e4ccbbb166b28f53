import errno
import io
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from safebeam.runlog import LogWriter, format, read_header, read_records


@pytest.fixture
def log(tmp_path):
    with LogWriter(tmp_path / "a.sblog", "test", {"seed": 5}) as writer:
        for number in range(3):
            writer.append("row", {"number": number, "H": np.full((2, 2), number + 1j)})
    return writer.path


def numbers(path):
    return [record.fields["number"] for record in read_records(path)]


def test_the_header_has_its_fields_and_versions(log):
    header = read_header(log)
    assert (header["source"], header["seed"]) == ("test", 5)
    assert header["versions"]["numpy"] == np.__version__


@settings(derandomize=True, deadline=None)
@given(arrays(st.sampled_from(["?", "<i8", "<f8", "<c16"]), array_shapes(min_dims=0, min_side=0)))
def test_arrays_round_trip(array):
    payload = format.encode("row", {"a": array.T})[format.FRAME.size :]
    np.testing.assert_array_equal(format.decode(payload).fields["a"], array.T, strict=True)


def test_a_log_cut_anywhere_opens_up_to_its_last_whole_record(log):
    data = log.read_bytes()
    size = len(format.encode("row", {"number": 0, "H": np.zeros((2, 2), complex)}))
    for cut in range(3 * size + 1):
        log.write_bytes(data[: len(data) - cut])
        assert numbers(log) == list(range((3 * size - cut) // size))


def test_damage_is_reported_and_zeros_from_a_power_cut_are_ignored(log, caplog):
    data = log.read_bytes()
    log.write_bytes(data + bytes(4096))
    assert numbers(log) == [0, 1, 2]
    log.write_bytes(data[:-1] + b"x")
    assert numbers(log) == [0, 1]
    assert "damaged" in caplog.text


def test_an_earlier_log_is_never_overwritten(log):
    with pytest.raises(FileExistsError):
        LogWriter(log, "test")
    assert numbers(log) == [0, 1, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"slot,user\n" * 9, "not a safebeam log"),
        (format.PREAMBLE.pack(format.MAGIC, 3), "log version 3"),
        (format.PREAMBLE.pack(format.MAGIC, 1), "no header"),
    ],
)
def test_other_files_are_refused_by_name(log, data, message):
    log.write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_header(log)


def test_a_full_disk_is_reported_and_leaves_a_readable_log(tmp_path, monkeypatch):
    class SmallDisk(io.FileIO):
        def write(self, data):
            if self.tell() >= 1000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[: 1000 - self.tell()])

    with monkeypatch.context() as patch:
        original = Path.open
        patch.setattr(
            Path,
            "open",
            lambda path, mode="r", **options: (
                SmallDisk(path, mode) if mode == "xb" else original(path, mode, **options)
            ),
        )
        writer = LogWriter(tmp_path / "a.sblog", "test")
    writer.append("row", {"number": 0})
    writer.append("row", {"number": 1, "padding": bytes(2000)})
    with pytest.raises(OSError, match="No space left"):
        writer.close()
    with pytest.raises(OSError, match=r"a\.sblog"):
        writer.append("row", {"number": 2})
    assert numbers(writer.path) == [0]


@pytest.mark.parametrize("waits", [True, False])
def test_a_disk_that_falls_behind_is_waited_for_or_reported(waits, tmp_path, monkeypatch):
    monkeypatch.setattr("safebeam.runlog.writer._MAX_BACKLOG_BYTES", 100)
    monkeypatch.setattr("safebeam.runlog.writer._FLUSH_S", 0.01 if waits else 60)
    outcome = nullcontext() if waits else pytest.raises(OSError, match="cannot keep up")
    with outcome, LogWriter(tmp_path / "a.sblog", "simulator", waits=waits) as log:
        for _ in range(5):
            log.append("large", {"bytes": bytes(200)})
    kinds = [record.kind for record in read_records(tmp_path / "a.sblog")]
    assert kinds.count("large") == (5 if waits else 1)
