"""Complex channel coefficients, whose squared length is the SNR."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

from hstc_jax import files
from tests.files.tables import written

FLAG = {"columns": {"channel": "H"}}


def drawn(*shape):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    return real + 1j * imaginary


def power_of(channel):
    vectors = channel.reshape(*channel.shape[:2], -1)
    return np.array([[np.vdot(x, x).real for x in slot] for slot in vectors])


def as_version_7_3(path, channel):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = np.rec.fromarrays([channel.real.T, channel.imag.T], names="real,imag")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def as_hdf5(path, channel):
    with h5py.File(path, "w") as file:
        file["H"] = channel


WRITERS = {
    "H.npy": np.save,
    "in.npz": lambda path, x: np.savez(path, H=x, fc=2e9),
    "in.mat": lambda path, x: savemat(path, {"H": x, "fc": 2e9}),
    "struct.mat": lambda path, x: savemat(path, {"run": {"H": x, "name": "roof"}}),
    "v73.mat": as_version_7_3,
    "in.h5": as_hdf5,
}


@pytest.mark.parametrize(
    "shape", [(5, 3), (5, 3, 2), (5, 3, 1, 4, 2), (1, 3, 4), (5, 1, 4), (5, 1)], ids=str
)
@pytest.mark.parametrize("name", WRITERS)
def test_slots_by_users_summed_over_any_further_axes(name, shape):
    WRITERS[name](Path(name), channel := drawn(*shape))
    with pytest.raises(ValueError, match=r"'H' is complex.* add --column channel=H$"):
        files.read_slots(name)
    np.testing.assert_allclose(files.read_slots(name, **FLAG).to_array(), power_of(channel))
    np.testing.assert_allclose(files.read_samples(name, **FLAG).to_array(), power_of(channel).T)


def test_names_turned_axes_and_absent_users(caplog):
    channel = drawn(5, 3, 2)
    channel[0, 0], channel[1, 1], channel[2, 2, 1] = 0, np.nan, np.nan
    expected = power_of(np.nan_to_num(channel))
    np.savez("in.npz", H=channel.swapaxes(0, 1), user=["a", "b", "c"])
    slots = files.read_slots("in.npz", **FLAG)
    assert slots.user_names.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(slots.to_array(), expected)
    np.testing.assert_allclose(files.read_samples("in.npz", **FLAG).values, expected[expected > 0])
    assert caplog.messages == ["in.npz: 'H' is read as 5 slots of 3 users"] * 2


@pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")
def test_named_axes_may_stand_in_any_order():
    channel = drawn(2, 2, 2)
    dataset = xr.Dataset({"H": (("time", "user", "antenna"), channel)}, {"user": ["a", "b"]})
    dataset.transpose().to_netcdf("in.nc", engine="h5netcdf", invalid_netcdf=True)
    np.testing.assert_allclose(files.read_slots("in.nc", **FLAG).to_array(), power_of(channel))


def test_a_links_coefficients_and_a_vector_for_each_user():
    channel = drawn(5, 3, 2)
    np.savez("in.npz", H=channel, one=channel[:, :1], h_a=channel[:, :1, 0], h_b=channel[:, 1, 0])
    for name, user in (("H_2", 1), ("one", 0)):
        link = files.read_samples("in.npz", as_link=True, columns={"channel": name})
        np.testing.assert_allclose(link.values, power_of(channel)[:, user])
    each = files.read_slots("in.npz", columns={"channel": "h_?"})
    np.testing.assert_allclose(each.to_array(), power_of(channel[:, :2, 0]))


def test_what_is_not_complex_is_not_squared():
    np.save("H.npy", np.ones((5, 3)))
    with pytest.raises(ValueError, match="'H' is no complex array"):
        files.read_slots("H.npy", **FLAG)
    with pytest.raises(ValueError, match="--column channel is for a matrix"):
        files.read_slots(written("user,H\na,2\n"), **FLAG)
