"""netCDF and HDF5 files give the values that they stand for, and not those that they store."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hstc_jax import files
from tests.files.tables import CASES, written

DECIBELS = np.array([[12.5, 7.25, 3], [11, np.nan, 4.5]])
LINEAR = np.nan_to_num(10 ** (DECIBELS / 10))
USERS = ["a", "b", "c"]
PACKED = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 10.0, "_FillValue": -99}


def measured(name="snr_db", values=DECIBELS, **attrs):
    return xr.Dataset({name: (("slot", "user"), values, attrs)}, {"user": USERS})


def saved(dataset, engine="h5netcdf", **options):
    dataset.to_netcdf("in.nc", engine=engine, **options)
    return "in.nc"


@pytest.mark.parametrize(
    "name", ["packed.nc", "units.nc", "fill.nc", "no_names.nc", "minus_inf.npz", "half.npz"]
)
def test_the_known_cases(name, caplog):
    slots, samples = files.read_slots(CASES / name), files.read_samples(CASES / name)
    assert slots.user_names.tolist() == (["1", "2", "3"] if name == "no_names.nc" else USERS)
    np.testing.assert_allclose(slots.to_array(), LINEAR, rtol=1e-12)
    np.testing.assert_allclose(samples.values, LINEAR[LINEAR > 0], rtol=1e-12)
    assert {text.split(" is ")[1] for text in caplog.messages} == {"read as 2 slots of 3 users"}


@pytest.mark.parametrize(
    "options",
    [{}, {"group": "site/roof"}, {"engine": "scipy"}, {"unlimited_dims": ["slot"]}],
    ids=str,
)
def test_packed_values_in_each_kind_of_file(options):
    slots = files.read_slots(saved(measured(), encoding={"snr_db": PACKED}, **options))
    assert slots.user_names.tolist() == USERS
    np.testing.assert_allclose(slots.to_array(), LINEAR, rtol=1e-12)


@pytest.mark.parametrize("wrap", [np.float64, np.atleast_1d])
def test_plain_hdf5_follows_the_same_conventions(wrap):
    with h5py.File("in.h5", "w") as file:
        file["run/snr"] = np.nan_to_num((DECIBELS - 10) * 4, nan=-99).astype("int16")
        numbers = {"scale_factor": 0.25, "add_offset": 10, "missing_value": -99}
        file["run/snr"].attrs.update({name: wrap(x) for name, x in numbers.items()})
        file["run/snr"].attrs["units"] = np.bytes_("dB")
    found = files.read_slots("in.h5", users_in="columns").to_array()
    np.testing.assert_allclose(found, LINEAR, rtol=1e-12)


@pytest.mark.parametrize(("kind", "default"), [("u2", 65535), ("f4", 9.969209968386869e36)])
def test_what_was_never_written_is_absent_though_no_fill_value_is_stated(kind, default):
    stored = np.nan_to_num(DECIBELS * 1000, nan=default).astype(kind)
    path = saved(
        measured(values=stored, scale_factor=0.001), encoding={"snr_db": {"_FillValue": None}}
    )
    np.testing.assert_allclose(files.read_slots(path).to_array(), LINEAR, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_variables_that_xarray_dislikes_do_not_stop_the_others():
    dataset = measured().assign(
        time=("slot", [0, 1], {"units": "months since 2020-01-01"}),
        covariance=(("user", "user"), np.eye(3)),
    )
    np.testing.assert_allclose(files.read_slots(saved(dataset)).to_array(), LINEAR)


def test_a_table_along_one_axis():
    rows = {"slot": [1, 1, 1, 2, 2], "user": [*"abcac"], "snr": DECIBELS[LINEAR > 0]}
    table = xr.Dataset({name: ("row", x) for name, x in rows.items()})
    table.snr.attrs["units"] = "dB"
    slots = files.read_slots(saved(table, encoding={"snr": PACKED}))
    np.testing.assert_allclose(slots.to_array(), LINEAR, rtol=1e-12)


@pytest.mark.parametrize(
    "dims", [("user", "slot"), ("station", "sample"), ("site", "time"), ("terminal", "t")]
)
def test_the_names_of_the_axes_say_where_the_users_are(dims, caplog):
    square = np.arange(1.0, 10).reshape(3, 3)
    for order in (dims, dims[::-1]):
        dataset = xr.Dataset({"snr_db": (dims, square)}, {dims[0]: USERS}).transpose(*order)
        slots = files.read_slots(saved(dataset))
        assert slots.user_names.tolist() == USERS
        np.testing.assert_allclose(slots.to_array(), 10 ** (square.T / 10))
    assert "warning" not in caplog.text


def test_a_lone_axis_is_what_its_name_says():
    for dim, shape in (("time", (3, 1)), ("user", (1, 3))):
        path = saved(xr.Dataset({"snr_db": (dim, DECIBELS[0])}))
        assert files.read_slots(path).to_array().shape == shape
        assert files.read_samples(path).to_array().shape == shape[::-1]


def test_a_stated_unit_counts_as_a_headers_does():
    power = saved(measured("rssi", DECIBELS - 100, units="dBm"))
    np.testing.assert_allclose(files.read_slots(power, noise_dbm=-100).to_array(), LINEAR)
    np.testing.assert_allclose(files.read_slots(saved(measured(units="1"))).to_array(), LINEAR)
    for unit in ("linear", "0.1 dB"):
        with pytest.raises(ValueError, match=f"contradicts itself.*'snr_db' itself says '?{unit}"):
            files.read_slots(saved(measured(units=unit)))
    with pytest.raises(ValueError, match="is given as snr, but 'x' itself says dB"):
        files.read_slots(saved(measured("x", units="dB")), columns={"snr": "x"})


def test_a_netcdf_file_keeps_to_itself_and_to_the_limits():
    Path("raw").write_bytes(DECIBELS.tobytes())
    with h5py.File(saved(measured("other")), "a") as file:
        file.create_dataset("snr_db", (2, 3), float, external=[("raw", 0, DECIBELS.nbytes)])
    with pytest.raises(ValueError, match="'snr_db' is not stored in this file"):
        files.read_slots("in.nc")
    with h5py.File(saved(measured()), "a") as file:
        file.create_dataset("huge", (10**6, 10**4), float, chunks=(10, 10))
    with pytest.raises(ValueError, match="200 MB at most"):
        files.read_slots("in.nc")
    for engine in ("h5netcdf", "scipy"):
        with pytest.raises(ValueError, match=r"netCDF.* file is damaged or cut short"):
            files.read_slots(written(Path(saved(measured(), engine)).read_bytes()[:150]))


def from_to_hdf(kind):
    """pandas wrote the same five rows: by default, as a table, and with `data_columns`."""
    return written(gzip.decompress((CASES / f"pandas_{kind}.h5.gz").read_bytes()))


@pytest.mark.parametrize("kind", ["fixed", "table"])
def test_a_store_of_pandas_is_named_and_none_of_its_insides(kind):
    with pytest.raises(ValueError, match=r"'log' is in pandas's own layout.* with to_csv$"):
        files.read_slots(from_to_hdf(kind))
    rows = pd.DataFrame(DECIBELS, columns=USERS).rename_axis(index="slot", columns="user")
    advised = rows.stack().dropna().rename("snr_db").reset_index().to_csv()
    np.testing.assert_allclose(files.read_slots(written(advised)).to_array(), LINEAR)


def test_a_store_with_named_columns_is_read():
    np.testing.assert_allclose(files.read_slots(from_to_hdf("columns")).to_array(), LINEAR)


@pytest.mark.parametrize("snr_dims", [("time", "user"), ("user", "time")], ids=str)
@pytest.mark.parametrize(
    "dims", [("time",), ("user",), ("time", "user"), ("user", "time")], ids=str
)
def test_a_rate_lies_along_its_named_axes_where_slots_and_users_are_as_many(
    dims, snr_dims, tmp_path
):
    rate = np.arange(1.0, 1 + 3 ** len(dims)).reshape([3] * len(dims))
    data = xr.Dataset({"snr_db": (snr_dims, np.eye(3)), "rate": (dims, rate)})
    data.to_netcdf(tmp_path / "square.nc", engine="h5netcdf")
    expected = data.rate.broadcast_like(data.snr_db).transpose("time", "user")
    np.testing.assert_array_equal(files.read_slots(tmp_path / "square.nc").rate, np.ravel(expected))
