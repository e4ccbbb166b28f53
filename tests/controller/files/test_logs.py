"""Tables as radio stacks log them: values given twice, ports, lists, and users that take turns."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from safebeam.files import read_file

H = np.load(Path(__file__).with_name("forms") / "reference.npy")


@pytest.fixture
def table(tmp_path):
    def read(header, rows, **options):
        lines = [header] * bool(header) + [",".join(map(str, row)) for row in rows]
        (tmp_path / "a.csv").write_text("\n".join(lines))
        return read_file(tmp_path / "a.csv", **options)

    return read


def parts(values):
    return np.ravel([np.real(values), np.imag(values)], "F").tolist()


def polar(value):
    return round(abs(value), 2), round(np.angle(value, deg=True))


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("real,imag,magnitude,phase_deg", lambda h: (*parts(h), *polar(h))),
        ("mag,phase_deg,I,Q", lambda h: (*polar(h), *parts(h))),
        ("re,im,mag_db,phase", lambda h: (*parts(h), 20 * np.log10(abs(h)), np.angle(h))),
        ("I,Q,real,imag", lambda h: parts(h) * 2),
    ],
)
def test_a_value_given_twice_counts_once(headings, cells, table):
    rows = [(k, n, *cells(h)) for (k, n), h in np.ndenumerate(H)]
    reading = table(f"user,antenna,{headings}", rows)
    np.testing.assert_array_equal(reading.H, [H])
    assert "the same values again" in reading.warnings[0]
    wide = ",".join(f"h{n}_{each}" for n in range(3) for each in headings.split(","))
    rows = [[cell for h in row for cell in cells(h)] for row in H]
    np.testing.assert_array_equal(table(wide, rows).H, [H])


def test_two_forms_that_differ_are_refused(table):
    rows = [(n, *parts(h), *polar(2 * h)) for n, h in enumerate(H[0])]
    with pytest.raises(ValueError, match=r"other values.*--skip-columns 'mag,phase_deg'"):
        table("antenna,re,im,mag,phase_deg", rows)
    found = table("antenna,re,im,mag,phase_deg", rows, skip_columns=["mag", "phase_deg"])
    np.testing.assert_array_equal(found.H, [H[:1]])


@pytest.mark.parametrize(
    "form",
    [
        lambda row: str(np.array(parts(row))).replace(" ", "\n ", 1).join('""'),
        lambda row: f"[{' '.join(map(str, parts(row)))} ]",
        lambda row: f'"{parts(row)}"',
        lambda row: str(parts(row)),
        lambda row: f'"{tuple(parts(row))}"',
        lambda row: " ".join(map(str, parts(row))),
    ],
)
@pytest.mark.parametrize("header", ["", "type,mac,rssi,ant,gain1,data"])
def test_a_packet_logs_lists_are_its_channel(header, form, table):
    rows = [("CSI_DATA", "1a:2b:3c", -60 - k, 0, 11, form(row)) for k, row in enumerate(H)]
    with pytest.raises(ValueError, match="users,antennas,parts"):
        table(header, rows)
    reading = table(header, rows, axes="users,antennas,parts")
    np.testing.assert_array_equal(reading.H, [H])
    assert "passed over the columns" in reading.warnings[0]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("", lambda row: [row]),
        ("csi,rssi", lambda row: [row.tolist(), -60]),
        ("rssi,real,imag", lambda row: [-60, row.real, row.imag]),
        ("h0,h1,h2,position", lambda row: [*row, '"[1, 2, 3]"']),
    ],
)
def test_other_tables_with_lists(header, cells, table):
    np.testing.assert_array_equal(table(header, map(cells, H)).H, [H])


@pytest.mark.parametrize("last", ["[1 2 3", "[1 2]", ""])
def test_a_packet_that_is_cut_short_is_a_gap(last, table):
    rows = [(0, 7, parts(H[0])), (0, 8, parts(H[1])), (1, 7, parts(H[0])), (1, 8, last)]
    axes = "slots,users,antennas,parts"
    with pytest.raises(ValueError, match=r"line 5, column 3 is not a list of 6.*--skip-gaps"):
        table("slot,user,csi", rows, axes=axes)
    np.testing.assert_array_equal(table("slot,user,csi", rows, axes=axes, skip_gaps=True).H, [H])


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("", ["CSI", -60, '"[1 2 ... 5 6]"'], "'...', which is not a finite number"),
        ("", ["CSI", -60, "[1,5 2,5]"], "'5 2', which is not a finite number"),
        ("", ["[1 2]", "[3 4]"], "columns 1, 2 hold lists"),
    ],
)
def test_doubtful_lists_are_refused(header, row, message, table):
    with pytest.raises(ValueError, match=message):
        table(header, [row], axes="users,antennas")


@pytest.mark.parametrize(
    "header", ["User A,User B", "UE_b,UE_a", "userA,userB", "USER NEAR,USER FAR", "User I,User II"]
)
@pytest.mark.parametrize("axes", [None, "antennas,users"])
def test_users_with_names(header, axes, table):
    reading = table(header, H.T, axes=axes)
    np.testing.assert_array_equal(reading.H, [H])
    assert reading.warnings == []


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("User A re,User A im,User B re,User B im", [parts(column) for column in H.T]),
        ("antenna,User A,User B", [(n, *column) for n, column in enumerate(H.T)]),
        (",".join(f"ue{k}_ant{n}" for k, n in product("AB", "012")), [H.ravel()]),
        (",".join(f"ue{k}_port{n}" for k, n in product("01", "012")), [H.ravel()]),
        (",".join(f"ant{n}_{p}" for n, p in product("ABC", "IQ")), [parts(row) for row in H]),
        ("ant left,ant right,spare", H),
        ("rx,tx,port", H),
        ("ant_row,h0,h1,h2", [("x", *H[0]), ("y", *H[1])]),
        ('{"carrier": "n78"}', H),
        ("rx_port,ue0,ue1", [(n, *column) for n, column in enumerate(H.T)]),
    ],
)
def test_letters_and_ports_in_headings(header, rows, table):
    np.testing.assert_array_equal(table(header, rows).H, [H])


@pytest.mark.parametrize("port", ["rx_port", "TxPort", "port", "rx_ant", "antenna_port", "rx"])
def test_a_port_is_an_antenna(port, table):
    rows = [(70 + k, 0, n, *parts(H[k, n])) for k, n in product((0, 1), (2, 0, 1))]
    np.testing.assert_array_equal(table(f"rnti,tx_chain,{port},re,im", rows).H, [H])


def test_an_empty_user_is_not_dropped(table):
    with pytest.raises(ValueError, match="line 2, column 1 is empty"):
        table("User A,User B", [("", h) for h in H[1]])


def test_a_label_that_is_no_number_is_refused(table):
    with pytest.raises(ValueError, match="line 3, column 1 is not a finite number"):
        table("slot,h0,h1,h2", [(0, *H[0]), ("inf", *H[1])])


def test_a_zero_byte_in_a_log_is_found(table):
    with pytest.raises(ValueError, match="line 3 holds a zero byte"):
        table("note,h0,h1,h2", [("ok", *H[0]), ("o\0k", *H[1])])


def test_ports_at_both_ends_are_not_guessed(table):
    rows = [(k, n, h) for (k, n), h in np.ndenumerate(H)]
    with pytest.raises(ValueError, match="'rx' and 'tx' both number antennas; rename"):
        table("rx,tx,h", rows)
    np.testing.assert_array_equal(table("user,antenna,h", rows).H, [H])
    with pytest.raises(ValueError, match="--skip-columns 'rx'"):
        table("rx,tx0,tx1,tx2", [(k, *row) for k, row in enumerate(H)])


def test_a_panels_rows_and_columns(table):
    panel = np.arange(8).reshape(2, 2, 2) + 1j
    rows = [(*index, h) for index, h in np.ndenumerate(panel)]
    np.testing.assert_array_equal(table("ue,ant_row,ant_col,h", rows).H, [panel.reshape(2, 4)])


def test_a_sounding_log_is_read_by_following_the_advice(table):
    """Each port of each user has its own stamp, and each user its own comb."""
    header = "entry_num,timestamp_us,rnti,rx_port,tx_port,num_tones,subcarrier,symbol,"
    header += "real,imag,magnitude,phase_deg"
    truth = np.arange(1, 7).reshape(2, 3, 1, 1) * H
    rows = [
        (j, 1000 + j, 70 + k, n, 0, 3, 4 * f + 2 * k, 13, *parts(h), *polar(h))
        for j, (t, k, n) in enumerate(np.ndindex(2, 2, 3))
        for f, h in enumerate(truth[t, :, k, n])
    ]
    with pytest.raises(ValueError, match="--skip-columns") as refusal:
        table(header, rows)
    skipped = re.search("--skip-columns '(.*)'", str(refusal.value))[1].split(",")
    with pytest.raises(ValueError, match="--merge-soundings"):
        table(header, rows, skip_columns=skipped)
    found = table(header, rows, skip_columns=skipped, merge_soundings=True)
    np.testing.assert_array_equal(found.H, truth)


def test_a_round_keeps_each_users_latest_whole_sounding(table):
    soundings = [(0, H[0] * 9), (0, H[0]), (0, [5, 5, ""]), (1, H[1]), (0, H[0])]
    rows = [(slot, user, *row) for slot, (user, row) in enumerate(soundings)]
    reading = table("slot,user,h0,h1,h2", rows, merge_soundings=True)
    np.testing.assert_array_equal(reading.H, [H])
    assert reading.warnings[0] == "merged 5 slots into 1"
    assert "left out 8 of 14 values" in reading.warnings[1]


def test_arrays_are_merged_too_and_guard_bands_stay(tmp_path):
    band = np.full((4, 2, 2, 3), np.nan, complex)
    band[::2, 1, 0], band[1::2, 1, 1] = H
    np.save(path := tmp_path / "a.npy", band)
    axes = "slots,subbands,users,antennas"
    with pytest.raises(ValueError, match=r"--merge-soundings .* with --skip-gaps"):
        read_file(path, axes=axes, skip_gaps=True)
    found = read_file(path, axes=axes, skip_gaps=True, merge_soundings=True)
    np.testing.assert_array_equal(found.H, [[0 * H, H]] * 2)


def test_no_option_is_advised_where_none_works(table):
    with pytest.raises(ValueError, match=r"column 3 is empty; no slot is whole, so fill in[^-]*$"):
        table("h0,h1,h2", [(*row[:2], "") for row in H])
