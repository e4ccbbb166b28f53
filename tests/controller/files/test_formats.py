"""JSON, SigMF and bare samples are read, and other formats are refused by name."""

import gzip
import json
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from safebeam.files import read_channels
from safebeam_sim.radio.traces import fit_to_trace, read_trace
from safebeam_sim.scenario import make_scenario

FORMS = Path(__file__).with_name("forms")
H = np.load(FORMS / "reference.npy")
PAIRS = np.stack([H.real, H.imag], axis=-1)
RE, IM = H.real.tolist(), H.imag.tolist()
ROWS = [(k, n, h.real, h.imag) for (k, n), h in np.ndenumerate(H)]
COLUMNS = dict(zip(("ue", "ant", "I", "Q"), zip(*ROWS, strict=True), strict=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    ("value", "axes"),
    [
        ({"fc": 3.5e9, "name": "run", "tags": ["a"], "H": {"re": RE, "im": IM}}, None),
        ({"H_real": RE, "H_imag": IM, "snr": [1, 2]}, None),
        (PAIRS.tolist(), "users,antennas,parts"),
        ({"csi": PAIRS.reshape(2, 6).tolist()}, "users,antennas,parts"),
        ([[{"re": h.real, "im": h.imag} for h in row] for row in H], None),
        ([[str(h) for h in row] for row in H], None),
        ([{"slot": 4, "H": {"re": RE, "im": IM}}], None),
        ([{"user": k, "h": {"re": RE[k], "im": IM[k]}} for k in (1, 0)], None),
        ([dict(zip(COLUMNS, row, strict=True)) for row in ROWS], None),
        (COLUMNS, None),
        ({key: dict(enumerate(column)) for key, column in COLUMNS.items()}, None),
        ({"columns": list(COLUMNS), "data": ROWS}, None),
    ],
)
def test_json(value, axes, indent, encoding, tmp_path):
    (tmp_path / "a.txt").write_text(json.dumps(value, indent=indent), encoding)
    np.testing.assert_array_equal(read_channels(tmp_path / "a.txt", axes=axes), [H])


@pytest.mark.parametrize("name", ["parts.json", "ports.csv", "octave_complex.txt"])
def test_a_comment_and_a_fence_make_no_difference(name, tmp_path):
    (tmp_path / name).write_text(f"```text\n# run\n{(FORMS / name).read_text()}\n```\n")
    np.testing.assert_array_equal(read_channels(tmp_path / name), [H])


def test_json_lines_with_a_gap(tmp_path):
    slots = [{"re": RE, "im": IM}, {"re": RE, "im": [IM[0], [0, None, 0]]}, {"re": IM, "im": RE}]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, slots)))
    found = read_channels(tmp_path / "a.jsonl", skip_gaps=True)
    np.testing.assert_array_equal(found, [H, 1j * H.conj()])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(PAIRS.tolist()), "users,antennas,parts"),
        ("[[1, 2, 3, 4], [5, 6, 7, 8]]", "may be pairs"),
        ("[[1, 2, 3], [4, 5]]", "uneven length"),
        ("[[1, true, 3]]", "True among its numbers"),
        ('[["1,5", "2", "3"]]', "'1,5' among its numbers"),
        ('{"H": [[1]], "H": [[2]]}', "two values for 'H'"),
        ('{"H": [[1, 2],\n[3, ', "line 2, column 4 is not JSON"),
        ('{"name": "run"}', "no array of numbers"),
    ],
)
def test_refused_json(text, message, tmp_path):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_channels(tmp_path / "a.json")


def recording(folder, data, datatype, captures=(), **fields):
    fields = {"datatype": datatype, "num_channels": 3, **fields}
    meta = {"global": {f"core:{key}": each for key, each in fields.items()}, "captures": captures}
    (folder / "a.sigmf-meta").write_text(json.dumps(meta))
    (folder / fields.get("dataset", "a.sigmf-data")).write_bytes(data)
    return folder / "a.sigmf-meta"


@pytest.mark.parametrize(
    ("datatype", "part"),
    [("cf32_le", "<f4"), ("cf64_be", ">f8"), ("ci16_le", "<i2"), ("ci8", "i1")],
)
def test_each_type_of_sample(datatype, part, tmp_path):
    meta = recording(tmp_path, (8 * PAIRS).astype(part).tobytes(), datatype)
    data = meta.with_suffix(".sigmf-data")
    for path in (meta, data):
        np.testing.assert_array_equal(read_channels(path, axes="users,antennas"), [8 * H])
    np.testing.assert_array_equal(read_channels(meta, shape="-1,2,3"), [8 * H])
    np.testing.assert_array_equal(read_channels(data, dtype=datatype, shape=(2, 3)), [8 * H])


def test_a_recording_with_a_header_and_a_trailer(tmp_path):
    data, captures = b"head" + H.astype("<c8").tobytes() + b"end", [{"core:header_bytes": 4}]
    meta = recording(tmp_path, data, "cf32_le", captures, dataset="a.dat", trailing_bytes=3)
    np.testing.assert_array_equal(read_channels(meta, axes="users,antennas"), [H])
    with pytest.raises(ValueError, match="called samples, channels; name each axis"):
        read_channels(meta)
    (tmp_path / "a.dat").unlink()
    with pytest.raises(ValueError, match=r"put a\.dat beside"):
        read_channels(meta)
    with pytest.raises(ValueError, match="core:num_channels must be a whole number from 1, not 0"):
        read_channels(recording(tmp_path, data, "cf32_le", num_channels=0))
    with pytest.raises(ValueError, match="between the captures"):
        read_channels(recording(tmp_path, data, "cf32_le", captures * 2))


def test_random_bare_samples_are_never_taken_for_text(tmp_path):
    for samples in np.random.default_rng(0).normal(size=(200, 16, 2)).astype("<f4"):
        samples.tofile(path := tmp_path / "a.dat")
        with pytest.raises(ValueError, match=r"--dtype complex64 --shape"):
            read_channels(path)
        found = read_channels(path, dtype="float32", shape="2x8x2", axes="users,antennas,parts")
        np.testing.assert_array_equal(found.ravel(), samples @ [1, 1j])


@pytest.mark.parametrize(
    ("name", "dtype", "shape", "message"),
    [
        ("raw.cfile", "complex64", None, "--shape"),
        ("raw.cfile", None, "2,3", "--dtype"),
        ("raw.cfile", "complex", "2,3", "complex64 .GNU Radio's complex"),
        ("raw.cfile", "object", "2,3", "not a type of sample"),
        ("raw.cfile", "complex64", "-1,4", "48 bytes hold 6 samples"),
        ("raw.cfile", "complex128", "2,3", "48 bytes hold 3 samples"),
        ("raw.cfile", "complex64", "-1,-1", "one may be -1"),
        ("raw.cfile", "complex64", "0,3", "must be lengths"),
        ("reference.npy", "complex64", "-1,2", "does not hold bare samples"),
        ("ports.csv", "int8", "-1,2", "does not hold bare samples"),
    ],
)
def test_refused_samples(name, dtype, shape, message):
    with pytest.raises(ValueError, match=message):
        read_channels(FORMS / name, dtype=dtype, shape=shape)


def follow_advice(path, kind):
    """Run the line of Python that ends the refusal, and read what it saves."""
    with pytest.raises(ValueError, match=f"is a {kind}") as refusal:
        read_channels(path)
    exec(str(refusal.value).partition("a dictionary: ")[2], {})
    return read_channels(f"{path}.npy")


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize("value", [H, H.tolist()])
def test_the_advice_converts_a_pickle(value, protocol, tmp_path):
    (tmp_path / "it's.npy").write_bytes(pickle.dumps(value, protocol))
    np.testing.assert_array_equal(follow_advice(tmp_path / "it's.npy", "pickle"), [H])


@pytest.mark.parametrize("zipped", [True, False])
def test_the_advice_converts_a_tensor(zipped, tmp_path):
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(H, requires_grad=True)
    torch.save(tensor, tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    np.testing.assert_array_equal(follow_advice(tmp_path / "a.pt", "PyTorch file"), [H])


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "loaded",)

    (tmp_path / "a.pkl").write_bytes(pickle.dumps(Marker()))
    with zipfile.ZipFile(tmp_path / "a.pt", "w") as archive:
        archive.write(tmp_path / "a.pkl", "a/data.pkl")
    for name, kind in (("a.pkl", "a pickle"), ("a.pt", "a PyTorch file")):
        with pytest.raises(ValueError, match=kind):
            read_channels(tmp_path / name)
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PAR1\x15\x04\x15\x30", r"Parquet table.*read_parquet.*np\.save"),
        (b"ARROW1\0\0", r"Feather table.*read_feather"),
        (bytes.fromhex("51000000000000009ca1d9bc"), r"TFRecord file.*np\.save"),
        (gzip.compress(b"1,2,3"), "unpack it"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "save it as CSV"),
    ],
    ids=["parquet", "feather", "tfrecord", "gzip", "xls"],
)
def test_other_formats_are_named(content, message, tmp_path):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_channels(tmp_path / "a")


@pytest.mark.parametrize(
    ("member", "message"), [("[Content_Types].xml", "save it as CSV"), ("h.csv", "unpack it")]
)
def test_other_zip_files_are_named(member, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr(member, "1")
    with pytest.raises(ValueError, match=message):
        read_channels(tmp_path / "a")


def test_hundreds_of_arrays_get_a_few_names_and_a_count(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for j in range(200):
            group = file.create_group(f"channel_{j}")
            group.update({"center": [1.0, 2.0], "coeff_re": j * H.real, "coeff_im": j * H.imag})
    with pytest.raises(ValueError, match=r"from channel_0/coeff \(2, 3\).* 400 in all") as refusal:
        read_channels(path)
    assert len(str(refusal.value)) < len(str(path)) + 250
    with pytest.raises(ValueError, match=r"from channel_77/coeff \(2, 3\), channel_77/center"):
        read_channels(path, "_77/")
    np.testing.assert_array_equal(read_channels(path, "channel_77/coeff"), [77 * H])


def test_axes_of_one_name_become_one(tmp_path):
    trace = np.arange(96).reshape(2, 2, 2, 2, 3, 2) + 1j
    np.save(tmp_path / "a.npy", trace.transpose(3, 0, 4, 2, 1, 5))
    found = read_channels(tmp_path / "a.npy", axes="antennas,slots,antennas,users,slots,antennas")
    np.testing.assert_array_equal(found, trace.reshape(4, 2, 12))


def test_a_scenarios_trace_takes_the_options_that_a_refusal_names():
    scenario = make_scenario({"trace": {"file": str(FORMS / "raw.cfile")}})
    with pytest.raises(ValueError, match=r"--set trace\.dtype=complex64 --set trace\.shape=-1,2,3"):
        fit_to_trace(scenario)
    for shape in ("-1,2,3", [2, 3]):
        keys = {"file": str(FORMS / "raw.cfile"), "dtype": "complex64", "shape": shape}
        np.testing.assert_array_equal(read_trace(make_scenario({"trace": keys}).trace).H, [H])
    keys = {"file": str(FORMS / "own_slots.csv")}
    with pytest.raises(ValueError, match=r"--set trace\.merge_soundings=true"):
        fit_to_trace(make_scenario({"trace": keys}))
    assert fit_to_trace(make_scenario({"trace": keys | {"merge_soundings": True}})).slots == 3
