"""MATLAB, NumPy and JSON files give what a CSV of the same measurements gives."""

import gzip
import io
import json
import pickle
import re
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import loadmat, savemat

from hstc_jax import files
from tests.files.array_files import LONG, NAMES, RECORDS, SNR_DB, WAYS
from tests.files.tables import CASES, written

LINEAR = 10 ** (SNR_DB / 10)


def saved(name):
    """The file, its options, and its users' names. hdf5storage wrote those of version 7.3."""
    if name not in WAYS:
        return CASES / name, {}, NAMES
    write, options, names = WAYS[name]
    write(Path(name))
    return name, options, names


def npz(**variables):
    np.savez("in.npz", **variables)
    return "in.npz"


@pytest.mark.parametrize("name", [*WAYS, "matrix_v73.mat", "structs_v73.mat"])
def test_every_way_of_saving_gives_the_same_slots_and_samples(name, caplog):
    path, options, names = saved(name)
    slots, samples = files.read_slots(path, **options), files.read_samples(path, **options)
    assert slots.user_names.tolist() == samples.group_names.tolist() == names
    assert slots.slot_names.tolist() == [str(slot) for slot in range(1, 41)]
    np.testing.assert_allclose(slots.to_array(), LINEAR, rtol=1e-12)
    np.testing.assert_allclose(samples.to_array(), LINEAR.T, rtol=1e-12)
    assert "warning" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["named.mat", "matrix_v73.mat", "records.npy", "lines.jsonl"])
def test_the_commands_print_what_they_do_for_a_csv(name, hstc):
    LONG.to_csv("long.csv", index=False)
    for command in (["schedule", "--rate", 1], ["fit", "--out", "fit"]):
        status, expected, _ = hstc(*command, "long.csv", "--format", "csv")
        assert hstc(*command, saved(name)[0], "--format", "csv")[:2] == (status, expected)
        assert (status, "čík" in expected) == (0, True)


def test_the_unit_of_an_unknown_variable_is_asked_for(caplog):
    message = r"'h' of shape \(20, 3\). Try --column snr_db=h if it is in dB, or --column snr=h if"
    with pytest.raises(ValueError, match=message):
        files.read_slots(CASES / "gains.mat")
    slots = files.read_slots(CASES / "gains.mat", columns={"snr": "h"})
    np.testing.assert_array_equal(slots.to_array(), loadmat(CASES / "gains.mat")["h"])
    assert "'h' is read as 20 slots of 3 users" in caplog.text
    files.read_slots(npz(snr=LINEAR))
    assert "'snr' states no unit, so it is read as linear" in caplog.text


def test_an_orientation_in_doubt_is_named_with_its_flag(caplog):
    with pytest.raises(
        ValueError, match="--users-in rows for 3 users, or --users-in columns for 40"
    ):
        files.read_slots(npz(snr_db=SNR_DB.T))
    assert files.read_slots(npz(snr_db=SNR_DB.T), users_in="columns").to_array().shape == (3, 40)
    assert "warning" not in caplog.text
    for slots in (2, 3):
        (doubt,) = files.read_samples(npz(snr_db=SNR_DB[:slots])).warnings
        assert "--users-in rows" in doubt


def test_a_first_column_of_times_is_not_read_as_a_user_unless_that_is_confirmed():
    path = npz(snr_db=np.c_[np.arange(40) / 10, SNR_DB])
    with pytest.raises(ValueError, match=r"looks like a count or a time.*--as-is"):
        files.read_samples(path)
    assert len(files.read_samples(path, as_is=True).warnings) == 1
    rising = np.linspace([1.5, 2.5], [9.5, 12.5], 40)
    assert files.read_samples(npz(snr_db=rising)).warnings == ()


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.longdouble])
def test_any_width_of_float_is_read_in_silence(kind):
    snr_db = np.array([[10, -np.inf], [np.nan, 20], [0, 0]], kind)
    assert files.read_slots(npz(snr_db=snr_db)).to_array().tolist() == [[10, 0], [0, 100], [1, 1]]


def test_a_bare_vector_is_one_slot_or_one_users_samples_or_the_links():
    path = npz(snr_db=SNR_DB[:, 0])
    assert files.read_slots(path).to_array().shape == (1, 40)
    assert files.read_samples(path).to_array().shape == (1, 40)
    np.testing.assert_allclose(files.read_samples(path, as_link=True).values, LINEAR[:, 0])
    np.testing.assert_allclose(files.read_samples(npz(gain=LINEAR[:, 0])).values, LINEAR[:, 0])
    one = files.read_samples(npz(h=LINEAR), columns={"gain": "h_2"})
    np.testing.assert_allclose(one.values, LINEAR[:, 1])


@pytest.mark.parametrize("shape", [(3,), (40, 3)])
def test_each_user_can_have_a_target(shape):
    rate = np.broadcast_to([0.5, 1, 2], shape)
    assert files.read_slots(npz(snr_db=SNR_DB, rate=rate)).rate.tolist() == [0.5, 1, 2] * 40
    turned = files.read_slots(npz(snr_db=SNR_DB.T, rate=rate.T), users_in="rows")
    assert turned.rate.tolist() == [0.5, 1, 2] * 40


def test_groups_and_links():
    groups = files.read_groups(npz(mean_snr_db=[20, 10], rate=[1, 2]))
    assert [x.tolist() for x in (groups.names, groups.mean_snr, groups.rate)] == [
        ["1", "2"],
        [100, 10],
        [1, 2],
    ]
    named = files.read_groups(
        written('[{"group": "a", "mean_snr": 5}, {"group": "b", "mean_snr": 7}]')
    )
    assert (named.names.tolist(), named.mean_snr.tolist()) == (["a", "b"], [5, 7])
    link = files.read_link(written('{"b0": 0.126, "m": 10.1, "omega": 0.835}'))
    assert (link.b0, link.m, link.omega) == (0.126, 10.1, 0.835)


def test_blanks_and_filters_work_as_in_a_table(caplog):
    holed = np.where(np.eye(40, 3, dtype=bool), np.nan, SNR_DB)
    np.testing.assert_allclose(
        files.read_slots(npz(snr_db=holed)).to_array(), np.nan_to_num(10 ** (holed / 10))
    )
    path = written(json.dumps([*RECORDS, {"slot": 41, "user": "ann", "snr_db": None}]))
    with pytest.raises(
        ValueError, match="row 121, column 'snr_db': the cell is empty; --skip-blank"
    ):
        files.read_slots(path)
    kept = files.read_slots(path, skip_blank=True, exclude={"user": "bob"})
    np.testing.assert_allclose(kept.to_array(), LINEAR[:, ::2])
    ragged = files.read_samples(written('{"a": [1, 2, 3], "b": [4]}'), columns={"snr": "*"})
    assert ragged.to_array().tolist() == [[1, 2, 3], [4, 0, 0]]
    files.read_samples(npz(snr_db=SNR_DB, user=NAMES, group=["x", "x", "y"]))
    assert "'group', of shape (3,), is not used" in caplog.text


@pytest.mark.parametrize("title", ['{"site": "roof"}', "[2026-03-01] roof", "[1]", "{roof}"])
def test_a_table_under_a_title_like_json_is_still_a_table(title):
    assert files.read_slots(written(f"{title}\nuser,snr_db\na,10\n")).snr.tolist() == [10]


def mat(**variables):
    savemat(data := io.BytesIO(), variables)
    return data.getvalue()


def matlab_string(name):
    """A variable of the opaque class 17, as MATLAB stores a string or a table."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    words = b"".join(element(1, x.encode()) for x in (name, "MCOS", "string"))
    handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1))
    handle += element(1, b"") + element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    return element(14, element(6, struct.pack("<II", 17, 0)) + words + element(14, handle))


def npy(array):
    np.save(data := io.BytesIO(), array)
    return data.getvalue()


def archive(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return data.getvalue()


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


REFUSALS = [
    (mat(snr_db=1j * SNR_DB), "'snr_db' is complex; for a channel, add --column channel=snr_db"),
    (mat(snr_db=np.ones((4, 3, 2))), r"has the shape \(4, 3, 2\)"),
    (mat(snr_db=sparse.eye(3)), "is sparse"),
    (mat(snr_db=np.zeros((0, 0))), "'snr_db' is empty"),
    (mat(snr_db=SNR_DB, snr=LINEAR), "keep only one of the columns snr_db and snr"),
    (mat(snr_db=10.0, h=LINEAR), "'snr_db' is a single number.*--column snr=h"),
    (mat(snr_db=SNR_DB, user=["a", "a", "b"]), "a different name for each of 3 users"),
    (mat(snr_db=SNR_DB[:, 0], user=NAMES), r"'user' has the shape \(3,\), but 'snr_db' \(40,\)"),
    (mat(snr=SNR_DB), r"row \d+, column 'snr' of user '\d': -[\d.]+ cannot be a linear value"),
    (mat(snr_db=SNR_DB, unit="linear"), "contradicts itself about the unit"),
    (mat(snr_db=SNR_DB[0]) + matlab_string("user"), "is a MATLAB object.*cellstr"),
    (mat(snr_db=SNR_DB)[:300], "MATLAB file is damaged or cut short"),
    ((CASES / "matrix_v73.mat").read_bytes()[:900], "HDF5 file is damaged"),
    (npy(SNR_DB)[:200], "NumPy file is damaged"),
    (npy(np.array([Trap()])), "only a pickle could load"),
    (
        archive(**{"snr_db.npy": npy(SNR_DB[0]), "user.npy": npy(np.array([Trap()]))}),
        "'user' holds",
    ),
    (pickle.dumps(Trap()), "a Python pickle"),
    (archive(**{"a/data.pkl": pickle.dumps(Trap())}), "a PyTorch pickle"),
    (archive(**{"a.csv": "user,snr"}), "a zip archive"),
    (archive(**{"content.xml": ""}), "an OpenDocument file"),
    (gzip.compress(b"user,snr\na,1\n"), "compressed; unpack it"),
    (b"PAR1\x15\x04\x15\x00", "a Parquet file"),
    (b"CDF\x05\0\0", "CDF-5; convert it"),
    (b'{"columns": ["snr", "snr"], "data": [[1, 2]]}', "have the same name"),
    (b"""{"snr": {"(1, 'a')": 1, "2": 3}}""", "row 2 does not have a cell for each of 2"),
    (b"ARROW1\0\0", "Feather"),
    (b"SQLite format 3\0", "an SQLite database"),
    (b"# Created by Octave 8.4.0\n# name: snr\n", "save -v7"),
    (b'[{"user": "a", "snr": 1},\n{"user": "b", "sn', "line 2, column 15: this JSON is damaged"),
    (b'{"user": "a", "snr": 1}\n{"user": "b", "sn', "line 2, column 15: this JSON is damaged"),
    (b'[{"user": "a", "snr": 1, "snr": 2}]', "the field 'snr' twice"),
    (b'[{"user": "a", "snr": 1}, 7]', "record 2 is not an object"),
    (b'[{"user": "a", "snr": true}]', "'True' is not a number"),
    (b"[]", "is empty"),
    (b'{"a":' * 30 + b"1" + b"}" * 30, "nested more than 20 deep"),
    (b"[" * 100_000, "nested more than 20 deep"),
]


@pytest.mark.parametrize(("data", "message"), REFUSALS, ids=[x[1][:30] for x in REFUSALS])
def test_what_cannot_be_read_is_named(data, message):
    with pytest.raises(ValueError, match=rf"^in\.csv: .*{message}"):
        files.read_slots(written(data))
    assert not Path("sprung").exists()


def test_an_hdf5_file_cannot_reach_into_another():
    with h5py.File("other.h5", "w") as file:
        file["snr_db"] = SNR_DB
    SNR_DB.tofile("raw")
    with h5py.File("in.h5", "w") as file:
        file["snr"] = h5py.ExternalLink("other.h5", "snr_db")
        file.create_dataset("snr_db", SNR_DB.shape, float, external=[("raw", 0, SNR_DB.nbytes)])
    with pytest.raises(ValueError, match="'snr_db' is not stored in this file"):
        files.read_slots("in.h5")


def too_large(kind):
    if kind == "h5":
        with h5py.File("in.h5", "w") as file:
            file.create_dataset("snr_db", (10**6, 10**4), float, chunks=(10, 10))
        return "in.h5"
    if kind == "mat":
        packer = zlib.compressobj(1)
        packed = b"".join(packer.compress(bytes(10**7)) for _ in range(21)) + packer.flush()
        return written(mat()[:128] + struct.pack("<II", 15, len(packed)) + packed)
    if kind == "npy":
        return written(re.sub(rb"\(1,\), \} {11}", b"(999999999999,), }", npy(np.ones(1))))
    return written("title\n" + ",".join(["s"] * 2_000_000) + "\n1\n")


@pytest.mark.parametrize("kind", ["h5", "mat", "npy", "csv"])
def test_input_past_a_limit_is_refused_in_little_memory(kind):
    path = too_large(kind)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"at most|line 2 has 2,000,000 columns, and the limit"):
        files.read_slots(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


_LEAVES = st.none() | st.booleans() | st.integers(-3, 3) | st.floats(0, 9) | st.sampled_from(NAMES)
_KEYS = st.sampled_from(["user", "slot", "snr", "snr_db", "rate", "columns", "data", "0", "1", ""])


@given(st.recursive(_LEAVES, lambda x: st.lists(x, max_size=3) | st.dictionaries(_KEYS, x)))
def test_any_json_is_read_or_refused_by_name(document):
    path = written(json.dumps(document))
    for read in (files.read_slots, files.read_samples, files.read_groups):
        try:
            found = read(path)
        except ValueError as error:
            assert str(error).startswith("in.csv: ")  # noqa: PT017
        else:
            assert pd.notna(next(iter(vars(found).values()))).all()
