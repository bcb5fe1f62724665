"""The same measurements, saved in each of the ways that people save them."""

import json

import h5py
import numpy as np
import pandas as pd
from scipy import io

NAMES = ["ann", "bob", "čík"]
SNR_DB = np.round(10 * np.log10(np.random.default_rng(5).exponential([40, 9, 3], (40, 3))), 3)
LONG = pd.DataFrame(
    {"slot": np.repeat(np.arange(1, 41), 3), "user": NAMES * 40, "snr_db": SNR_DB.ravel()}
)
COLUMNS = {
    "slot": LONG.slot.to_numpy(float),
    "user": np.array(NAMES * 40),
    "snr_db": SNR_DB.ravel(),
}
RECORDS = LONG.to_dict("records")
CELLS = np.array(NAMES, object)


def _json(document):
    return lambda path: path.write_text(json.dumps(document))


def _mat(variables, **options):
    return lambda path: io.savemat(path, variables, **options)


def _frame(frame, **options):
    return lambda path: frame.to_json(path, **options)


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/snr_db"], file["run/user"] = SNR_DB, [name.encode() for name in NAMES]


_TABLE = np.rec.fromarrays(list(COLUMNS.values()), names=list(COLUMNS))
_STRUCTS = np.array([tuple(x.values()) for x in RECORDS], [(name, object) for name in COLUMNS])
_ROWS = [list(COLUMNS), *(list(x.values()) for x in RECORDS)]
_WIDE = {"columns": {"snr_db": "snr_*"}}
# A file's name, what writes it, the options that it needs, and its users' names if not NAMES.
NUMBERS = ["1", "2", "3"]
WAYS = {
    "snr_db.npy": (lambda path: np.save(path, SNR_DB), {}, NUMBERS),
    "linear.npy": (
        lambda path: np.save(path, 10 ** (SNR_DB / 10)),
        {"columns": {"snr": "linear"}},
        NUMBERS,
    ),
    "single.npy": (
        lambda path: np.save(path, np.asfortranarray(SNR_DB[:, None].astype(">f4"))),
        {"columns": {"snr_db": "*"}},
        NUMBERS,
    ),
    "turned.npy": (
        lambda path: np.save(path, SNR_DB.T),
        {"columns": {"snr_db": "turned"}, "users_in": "rows"},
        NUMBERS,
    ),
    "long.npy": (
        lambda path: np.save(path, np.c_[LONG.slot, [1, 2, 3] * 40, LONG.snr_db]),
        {"columns": {"slot": "long_1", "user": "long_2", "snr_db": "long_3"}},
        NUMBERS,
    ),
    "records.npy": (lambda path: np.save(path, _TABLE), {}, NAMES),
    "columns.npz": (lambda path: np.savez(path, **COLUMNS), {}, NAMES),
    "matrix.npz": (
        lambda path: np.savez_compressed(path, snr_db=SNR_DB, users=NAMES, notes=np.array([{}])),
        {},
        NAMES,
    ),
    "matrix.mat": (_mat({"SNR_dB": SNR_DB, "N": 3, "h": 1j * SNR_DB}), {}, NUMBERS),
    "version_4.mat": (_mat({"snr_db": SNR_DB}, format="4"), {}, NUMBERS),
    "named.mat": (_mat({"snr_db": SNR_DB.T, "user": CELLS}, do_compression=True), {}, NAMES),
    "timed.mat": (_mat({"snr_db": SNR_DB.T, "t": np.arange(40.0)}), {}, NUMBERS),
    "unit.mat": (_mat({"snr": SNR_DB, "unit": "dB", "user": NAMES}), {}, NAMES),
    "columns.mat": (_mat(COLUMNS, oned_as="column"), {}, NAMES),
    "struct.mat": (_mat({"data": COLUMNS, "config": {"fs": 1e6}}), {}, NAMES),
    "structs.mat": (_mat({"log": _STRUCTS}), {}, NAMES),
    "cells.mat": (_mat({"raw": np.array(_ROWS, object)}), {}, NAMES),
    "each.mat": (
        _mat({f"snr_{k}": x for k, x in zip("abc", SNR_DB.T, strict=True)}),
        _WIDE,
        ["snr_a", "snr_b", "snr_c"],
    ),
    "dbm.mat": (_mat({"rssi": SNR_DB - 100}), {"noise_dbm": -100}, NUMBERS),
    "plain.h5": (_hdf5, {}, NAMES),
    "lines.jsonl": (_frame(LONG, orient="records", lines=True), {}, NAMES),
    **{
        f"{orient}.json": (_frame(LONG, orient=orient), {}, NAMES)
        for orient in ("records", "columns", "index", "split", "table")
    },
    "remarks.jsonl": (
        lambda path: path.write_text("# the roof\n" + "\n// x\n".join(map(json.dumps, RECORDS))),
        {},
        NAMES,
    ),
    "lists.json": (_json(LONG.to_dict("list")), {}, NAMES),
    "rows.json": (_json(_ROWS), {}, NAMES),
    "snr_db.json": (_json(SNR_DB.tolist()), {}, NUMBERS),
    "wrapped.json": (_json({"site": {"name": "roof"}, "count": 120, "data": RECORDS}), {}, NAMES),
    "by_user.json": (
        _json([{"user": x, "snr_db": y} for x, y in zip(NAMES, SNR_DB.T.tolist(), strict=True)]),
        {},
        NAMES,
    ),
    "by_name.json": (
        _json(dict(zip(NAMES, SNR_DB.T.tolist(), strict=True))),
        {"columns": {"snr_db": "*"}},
        NAMES,
    ),
    "nested.txt": (
        lambda path: path.write_text(
            "".join(
                json.dumps(
                    {"slot": x["slot"], "node": {"id": x["user"]}, "rx": [{"snr": x["snr_db"]}]},
                    indent=1,
                )
                for x in RECORDS
            ),
            "utf-16",
        ),
        {"columns": {"user": "node.id", "snr_db": "snr"}},
        NAMES,
    ),
}
