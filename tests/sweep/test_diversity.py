"""Antennas, relays, satellites and fading blocks as scenario parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from hstc_jax import csi, mimo, sweep
from hstc_jax.sweep import Scenario
from tests.oracles import antennas as antenna_oracle
from tests.oracles import outage as oracle

ONE_DEVICE = jax.devices()[:1]
MEANS = [200.0, 50, 10]
LISTED = {"study": "outage", "trials": 100, "schedulers": ["select"], "group_mean_snr": MEANS}
SUM_RATE = {"num_users": 4, "rate": 2, "mean_snr": 20}
OUTAGE = {"num_scheduled": 3, "rate": 1, "fades_per_trial": 400}
LINK = {"relay_power": 30, "link_nakagami_m": 1}


def run(scenario):
    return sweep.run(scenario, devices=ONE_DEVICE)


def outages(means=MEANS, **parameters):
    """Once the simulation has agreed with them."""
    scenario = Scenario(**LISTED | {"group_mean_snr": means}, parameters=OUTAGE | parameters)
    found = run(scenario).sel(scheduler="select")
    error = np.sqrt(found.outage / 40_000) + found.outage_stderr
    assert (np.abs(found.simulated_outage - found.outage) < 4 * error).all()
    return found


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"trials": 50, "schedulers": ["gius"]}, LISTED])
def test_one_of_each_changes_nothing(keys):
    ones = {"num_relays": 1, "num_satellites": 1}
    ones |= {"relay_antennas": 1, "num_blocks": 1} if keys is LISTED else {}
    parameters = (OUTAGE if keys is LISTED else SUM_RATE) | LINK
    plain, same = (run(Scenario(**keys, parameters=parameters | more)) for more in ({}, ones))
    xr.testing.assert_allclose(same[list(plain)].drop_vars(ones), plain, rtol=1e-5)


@pytest.mark.slow
def test_the_best_path_of_the_same_draws():
    parameters = SUM_RATE | LINK | {"num_relays": 3, "num_satellites": 2}
    scenario = Scenario(trials=2000, schedulers=["mimo.schedule"], parameters=parameters)
    again = sweep.replay(scenario, list(range(2000)))
    snr, links = again.draws["snr"], again.draws["relay_snr"]
    best, found = csi.best_path(snr, 2, links[..., None]), again.metrics["mimo.schedule"]
    np.testing.assert_array_equal(found["users_served"], best.num_scheduled)
    np.testing.assert_allclose(found["sum_rate"], best.sum_rate, rtol=1e-6)
    assert stats.kstest(links.ravel(), lambda x: np.expm1(-x / 30) ** 2).pvalue > 1e-3
    between_all = np.corrcoef(np.concatenate([snr[..., 0], links], 1).T)
    np.testing.assert_allclose(between_all, np.eye(6), atol=0.1)


@pytest.mark.slow
def test_schedulers_with_antennas_against_enumeration_of_the_same_draws():
    def own(h, rate):
        return mimo.exhaustive(h, rate)

    def everyone(h, rate):
        return jnp.ones(len(h), bool)

    parameters = SUM_RATE | {"relay_antennas": 2, "antenna_correlation": 0.5}
    scenario = Scenario(
        trials=2000,
        schedulers=["mimo.schedule", "exhaustive", own, everyone],
        user_gains_db=[0, 0, 0, -10],
        parameters=parameters,
    )
    again = sweep.replay(scenario, list(range(2000)))
    h = again.draws["h"].astype(complex)
    count, best = antenna_oracle.optimum(h, 2)
    for name, found in again.metrics.items():
        scored = (count == 4) | (name != "everyone")
        np.testing.assert_array_equal(found["users_served"], count * scored)
        np.testing.assert_allclose(found["sum_rate"], best * scored, rtol=1e-5)
    assert 0.05 < (count == 4).mean() < 0.95
    np.testing.assert_allclose((np.abs(h) ** 2).mean((0, 2)), [20, 20, 20, 2], rtol=0.08)
    assert (h[:, :3, 0] * h[:, :3, 1].conj()).mean().real == pytest.approx(10, abs=1)


@pytest.mark.slow
def test_the_outage_of_the_best_path():
    found = outages(num_relays=2, num_satellites=3, **LINK)
    first, second = float(oracle.outage(MEANS, 1)), (-np.expm1(-7 / 30)) ** 3
    assert found.outage == pytest.approx((1 - (1 - first) * (1 - second)) ** 2, rel=1e-5)
    assert (found.first_hop_outage, found.second_hop_outage) == pytest.approx((first, second), 1e-5)


@pytest.mark.slow
def test_both_detectors_take_the_strongest_groups():
    found = outages([10, 1, 200, 50], rate=2, relay_antennas=4, detector=["zero_forcing", "mmse"])
    assert found.closed_form.values.tolist() == [1, 0]
    assert found.outage[0] == pytest.approx(4.11568145478e-4, rel=1e-4)
    assert found.outage[1] == pytest.approx(3e-4, abs=0.3e-4)


@pytest.mark.slow
def test_blocks_on_both_hops_through_two_relays():
    one = 0.0218644946039
    link = LINK | {"relay_power": 10, "num_blocks": 2, "num_relays": 2}
    found = outages([10], num_scheduled=1, **link)
    assert found.second_hop_outage == pytest.approx(one, rel=1e-5)
    assert found.outage == pytest.approx((1 - (1 - one) ** 2) ** 2, rel=0.01)


@pytest.mark.slow
def test_antennas_at_both_ends_over_blocks_are_simulated():
    found = outages([1], num_scheduled=1, rate=1.5, relay_antennas=2, user_antennas=2, num_blocks=2)
    gains = np.linalg.svdvals(antenna_oracle.channels(0, 2, 40_000, 2, 2, mean_snr=1))[..., 0] ** 2
    assert found.outage == pytest.approx((np.log2(1 + gains).mean(0) < 1.5).mean(), abs=0.008)


@pytest.mark.parametrize(
    ("keys", "parameters", "message"),
    [
        ({}, SUM_RATE | {"relay_antennas": 0}, "relay_antennas must be from 1 to 256"),
        (
            {"schedulers": ["gius"]},
            SUM_RATE | {"relay_antennas": [1, 2]},
            "gius is for the .* take relay_antennas; use system.schedule",
        ),
        ({}, SUM_RATE | {"antenna_correlation": 0.5}, "needs relay_antennas"),
        ({}, SUM_RATE | {"num_satellites": 2, "relay_snr": 9}, "needs a link that fades"),
        ({}, SUM_RATE | {"num_blocks": 2, "num_users": 300}, "among 256 users at most"),
        (
            {"schedulers": ["exhaustive"]},
            SUM_RATE | {"relay_antennas": 2, "num_users": 17},
            "16 users at most",
        ),
        (
            LISTED,
            OUTAGE | {"relay_antennas": [4, 2], "detector": "zero_forcing"},
            "num_scheduled is 3 and relay_antennas 2",
        ),
        (LISTED | {"schedulers": ["aoius"]}, OUTAGE | {"num_blocks": 2}, "take num_blocks"),
    ],
)
def test_a_bad_scenario_is_named(keys, parameters, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**keys, parameters=parameters)
