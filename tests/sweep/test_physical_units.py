"""A cell and a budget in place of SNRs."""

import jax
import numpy as np
import pytest
from scipy import constants, stats

from hstc_jax import channel, sweep
from hstc_jax.sweep import Scenario
from tests.oracles import fading as fading_oracle

ONE_DEVICE = jax.devices()[:1]
BUDGET = {"frequency_ghz": 2, "eirp_dbw": -7, "g_over_t_db": 1.1, "bandwidth_mhz": 0.36}
ORBIT = BUDGET | {"altitude_km": 600, "elevation": 30, "shadowing": "light"}
CELL = {
    "cell_radius_m": 2000,
    "cell_inner_radius_m": 50,
    "cell_frequency_ghz": 0.9,
    "path_loss_exponent": 3.2,
    "user_eirp_dbm": 20,
    "bandwidth_mhz": 0.36,
}
SHADED = CELL | {"cell_shadowing_db": 6, "cell_reference_m": 10, "noise_figure_db": 20}


def mean_snrs(radius, shape):
    """Those of `SHADED`, in watts and metres, from NumPy's generator."""
    rng = np.random.default_rng(0)
    metres = np.sqrt(rng.uniform(50**2, radius**2, shape))
    gain = (constants.c / 0.9e9 / (4 * np.pi * 10)) ** 2 * (10 / metres) ** 3.2
    return 0.1 * gain * 10 ** rng.normal(0, 0.6, shape) / (constants.k * 29_000 * 0.36e6)


@pytest.mark.slow
def test_elevation_moves_the_range_and_if_asked_the_fading_and_groups_fall_in_the_cell():
    swept = {"elevation": [30, 80], "shadowing": ["light", "by_elevation"], "losses_db": 5.3}
    parameters = ORBIT | SHADED | swept | {"num_groups": 3, "num_scheduled": 1, "rate": 0.5}
    scenario = Scenario(study="outage", trials=4000, schedulers=["select"], parameters=parameters)
    results = sweep.run(scenario, devices=ONE_DEVICE).sel(scheduler="select")
    for degrees, km in ((30, 1075.088), (80, 608.444)):
        path = (constants.c / 2e9 / (4e3 * np.pi * km)) ** 2
        power = 10 ** ((-7 + 1.1 - 5.3) / 10) * path / (constants.k * 0.36e6)
        laws = (channel.LIGHT, channel.ShadowedRician.from_elevation(degrees))
        fields = (map(float, (law.b0, law.m, law.omega)) for law in laws)
        exact = [fading_oracle.cdf_and_sf(*x, (2**0.5 - 1) / power)[0] for x in fields]
        np.testing.assert_allclose(results.second_hop_outage.sel(elevation=degrees), exact, 1e-4)
    first = -np.expm1(-(2**0.5 - 1) / mean_snrs(2000, (10**6, 3)).max(1)).mean()
    assert (abs(results.first_hop_outage - first) < 4 * results.first_hop_outage_stderr).all()
    assert (results.first_hop_outage_stderr < 0.05 * first).all()


@pytest.mark.slow
def test_sum_rates_in_a_cell_against_numpy():
    parameters = SHADED | {"cell_radius_m": [500, 2000], "num_users": [2, 5], "rate": 1}
    scenario = Scenario(trials=4000, schedulers=["opportunistic"], parameters=parameters)
    for row in sweep.to_table(sweep.run(scenario, devices=ONE_DEVICE)).itertuples():
        means = mean_snrs(row.cell_radius_m, (200_000, row.num_users))
        best = np.random.default_rng(1).exponential(means).max(1)
        expected = np.where(best >= 1, np.log2(1 + best), 0).mean()
        assert abs(row.sum_rate - expected) < 4 * row.sum_rate_stderr < 0.25

    # A point's users must not depend on the other points, to whose number it is padded.
    point, trials = {"cell_radius_m": 500, "num_users": 2}, list(range(2000))
    padded = sweep.replay(scenario, trials, **point).draws
    alone = sweep.replay(scenario.replace(parameters=parameters | point), trials).draws
    np.testing.assert_allclose(padded["snr"][:, :2], alone["snr"], rtol=1e-5)
    assert stats.kstest((alone["snr"] / alone["mean_snr"]).ravel(), "expon").pvalue > 0.01


def test_hopeless_enumeration_is_refused_in_a_cell_too():
    scenario = Scenario(schedulers=["exhaustive"], parameters=CELL | {"num_users": 60, "rate": 1})
    with pytest.raises(ValueError, match=r"exhaustive would try C\(60, "):
        sweep.run(scenario)


def without(parameters, *names):
    return {name: x for name, x in parameters.items() if name not in names}


def test_an_elevation_outside_the_fit_is_good_for_the_range_alone():
    moving = {"elevation": [10, 40, 90], "shadowing": ["heavy", "by_elevation", "light"]}
    parameters = ORBIT | moving | {"num_users": 2, "rate": 1, "mean_snr": 9}
    Scenario(parameters=parameters, together=list(moving))
    with pytest.raises(ValueError, match="the range of the fit, but it is 10"):
        Scenario(parameters=parameters)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (without(ORBIT, "shadowing"), 'needs a fading: shadowing = "by_elevation"'),
        (without(ORBIT, "elevation", "g_over_t_db"), "a budget also needs g_over_t_db, elevation"),
        (without(ORBIT, "altitude_km"), "needs altitude_km or range_km"),
        (ORBIT | {"range_km": 900}, "only one of altitude_km and range_km"),
        (ORBIT | {"relay_power_db": 9}, "only one of relay_power_db and eirp_dbw"),
        (ORBIT | {"relay_snr_db": 9}, "only one of relay_snr_db and eirp_dbw"),
        (ORBIT | {"link_rician_k": 9}, "only one of shadowing and link_rician_k"),
        (ORBIT | {"elevation": 95}, "elevation must be from 0 to 90 degrees"),
        (ORBIT | {"bandwidth_mhz": 360e3}, "bandwidth_mhz must be .* in MHz"),
        (without(ORBIT, "altitude_km") | {"range_km": 900}, "only one of shadowing and elevation"),
        ({"relay_power": 9, "shadowing": "by_elevation"}, "also needs elevation"),
        ({"relay_power": 9, "shadowing": "light", "losses_db": 3}, "a budget also needs"),
        ({"bandwidth_mhz": 1}, "for a cell or a budget"),
        ({"noise_figure_db": 5}, "a cell also needs cell_radius_m, "),
        (CELL, "only one of mean_snr and cell_radius_m"),
        (CELL | {"cell_radius_m": [100, 40]}, "is 50, which is past cell_radius_m, 40"),
    ],
)
def test_a_bad_cell_or_budget_is_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        Scenario(parameters={"num_users": 2, "rate": 1, "mean_snr": 9} | parameters)


@pytest.mark.parametrize(
    ("keys", "parameters", "message"),
    [
        ({"group_mean_snr": [9, 3]}, {}, "cell_radius_m is for random groups"),
        ({}, {"num_groups": 3, "user_power_db": 3}, "only one of user_power_db and user_eirp_dbm"),
    ],
)
def test_a_cell_takes_the_place_of_listed_groups_and_their_power(keys, parameters, message):
    with pytest.raises(ValueError, match=message):
        Scenario(
            study="outage", **keys, parameters=CELL | {"num_scheduled": 1, "rate": 1} | parameters
        )
