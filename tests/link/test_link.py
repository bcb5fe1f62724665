"""Geometry and budgets against published values, plane geometry and distributions."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants, stats

from hstc_jax import link

KEY = jax.random.key(0)
S_BAND = {"frequency_ghz": 2, "eirp_dbw": -7, "g_over_t_db": 1.1, "bandwidth_mhz": 0.36}


def test_slant_ranges_at_10_and_30_degrees():
    found = link.slant_range_km([[600], [1200], [35786]], [10, 30])
    expected = [[1931.64, 1075.09], [3130.94, 1998.88], [40581.18, 38608.88]]
    np.testing.assert_allclose(np.float64(found), expected, rtol=0, atol=0.01)


@given(st.floats(-2, 5), st.floats(0, 90, width=32))
def test_a_slant_range_ends_on_the_orbit_even_in_float32(decades, elevation):
    altitude = np.float32(10**decades)
    reach, angle = float(link.slant_range_km(altitude, elevation)), np.radians(elevation)
    height = mpmath.hypot(reach * np.cos(angle), 6371 + reach * np.sin(angle)) - 6371
    assert float(height) == pytest.approx(altitude, rel=2e-6)


@pytest.mark.parametrize(
    ("km", "ghz", "eirp_dbm", "g_over_t", "mhz", "free_space", "other", "snr"),
    [
        (600, 30, 76.2, 13, 400, 182.6, 0.8, 18.4),
        (600, 2, 23, 1.1, 0.36, 159.1, 5.3, 2.8),
        (1200, 2, 23, 1.1, 0.36, 164.5, 5.3, -2.6),
        (600, 2, 23, -4.9, 0.36, 159.1, 5.3, -3.2),
    ],
)
def test_uplinks_of_3gpp_tr_38_821(km, ghz, eirp_dbm, g_over_t, mhz, free_space, other, snr):
    reach = link.slant_range_km(km, 30)
    budget = link.Budget(
        frequency_ghz=ghz,
        eirp_dbw=eirp_dbm - 30,
        g_over_t_db=g_over_t,
        bandwidth_mhz=mhz,
        losses_db=other,
    )
    assert link.free_space_loss_db(reach, ghz) == pytest.approx(free_space, abs=0.1)
    assert budget.snr_db(reach) == pytest.approx(snr, abs=0.1)


@pytest.mark.usefixtures("float64")
def test_a_budget_is_friis_over_ktb_in_watts():
    wavelength, gain, kelvin = constants.c / 2e9, 400, 500
    watts = 10**-0.7 * gain * (wavelength / (4 * np.pi * 9e5)) ** 2
    budget = link.Budget(**S_BAND | {"g_over_t_db": 10 * np.log10(gain / kelvin)})
    expected = watts / (constants.k * kelvin * 0.36e6)
    assert 10 ** (budget.snr_db(900) / 10) == pytest.approx(expected, rel=1e-12)


def test_a_budgets_gradient_is_a_budget():
    budget = jax.tree.map(float, link.Budget(**S_BAND))
    slopes = jax.grad(lambda budget: budget.snr_db(900))(budget)
    assert (slopes.eirp_dbw, slopes.losses_db) == (1, -1)
    assert slopes.frequency_ghz == pytest.approx(-10 / np.log(10), rel=1e-6)


def test_thermal_noise():
    assert link.thermal_noise_dbm(1e-6) == pytest.approx(-173.975, abs=1e-3)
    assert link.thermal_noise_dbm(20, noise_figure_db=7) == pytest.approx(-93.965, abs=1e-3)
    cold = link.thermal_noise_dbm(1, noise_figure_db=10 * np.log10(1.2), antenna_temperature_k=42)
    assert cold == pytest.approx(10 * np.log10(constants.k * 100 * 1e6 * 1e3), abs=1e-4)


def test_the_ground_is_free_space_up_to_the_reference_and_steeper_after():
    free = 20 * np.log10(4 * np.pi * np.array([10, 100]) * 0.9e9 / constants.c)
    found = link.path_loss_db([10, 100, 1000, 10_000], 0.9, 3.5, reference_m=100)
    np.testing.assert_allclose(found, [*free, free[1] + 35, free[1] + 70], rtol=1e-6)


def test_users_fall_as_points_of_a_square_that_land_in_the_ring():
    points = np.hypot(*np.random.default_rng(0).uniform(-500, 500, (2, 40_000)))
    found = link.sample_distance_m(KEY, [200, 500], 500, 20_000)
    assert stats.ks_2samp(found[:, 0], points[(points > 200) & (points < 500)]).pvalue > 0.01
    assert (found[:, 1] == 500).all()


def test_shadowing_is_normal_in_decibels_and_apart_for_each_user():
    found = link.sample_path_loss_db(KEY, np.full((10_000, 2), 300), 2, 3, 8)
    law = stats.norm(float(link.path_loss_db(300, 2, 3)), 8)
    assert stats.kstest(found.ravel(), law.cdf).pvalue > 0.01
    assert abs(np.corrcoef(found.T)[0, 1]) < 0.03


@pytest.mark.parametrize(
    ("function", "good", "bad", "message"),
    [
        (lambda x: link.slant_range_km(600, x), 90, 91, "elevation must be from 0 to 90 degrees"),
        (lambda x: link.free_space_loss_db(900, x), 2, 2e9, "frequency_ghz must be .* in GHz"),
        (lambda x: link.thermal_noise_dbm(x), 1, 1e6, "bandwidth_mhz must be .* in MHz"),
        (lambda x: link.Budget(**S_BAND, losses_db=x).snr_db(9), 3, -3, "losses_db must be from 0"),
        (lambda x: link.path_loss_db(x, 2, 3), 1, 0, "distance_m must be positive"),
        (lambda x: link.sample_distance_m(KEY, x, 50), 50, 51, r"radius_m - inner_radius_m\) must"),
        (lambda x: link.sample_path_loss_db(KEY, 9, 2, 3, x), 0, -1, "shadowing_db must be from 0"),
    ],
)
def test_a_bad_value_is_named_or_under_a_trace_is_nan_alone(function, good, bad, message):
    with pytest.raises(ValueError, match=message):
        function(bad)
    assert np.isnan(jax.jit(function)(np.float32([good, bad]))).tolist() == [False, True]


def test_shapes_that_do_not_match_are_named():
    with pytest.raises(ValueError, match=r"altitude_km \(2,\), elevation \(3,\)"):
        link.slant_range_km([600, 1200], [10, 20, 30])
