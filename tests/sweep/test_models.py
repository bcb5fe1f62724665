"""Other fading, unequal targets and imperfect receivers as scenario parameters."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from hstc_jax import cdi, csi, sweep
from hstc_jax.sweep import Scenario
from tests.oracles import outage as oracle
from tests.oracles import schedules as schedule_oracle

ONE_DEVICE = jax.devices()[:1]
GROUPS, WEIGHTS = np.array([10, 200, 50, 70.0]), np.array([0.5, 3, 1, 4])
LISTED = {"study": "outage", "trials": 200, "schedulers": ["select"], "group_mean_snr": GROUPS}


def assert_simulation_agrees(results, fades):
    error = np.sqrt(results.outage / (fades * results.trials)) + results.outage_stderr
    assert (np.abs(results.simulated_outage - results.outage) < 4 * error).all()


@pytest.mark.slow
def test_weights_a_receiver_and_a_link_with_antennas():
    def told(mean_snr, rate, num_scheduled, rate_weights, receiver, fading, relay_power):
        link = {"fading": fading, "relay_power": relay_power}
        return cdi.exhaustive(
            mean_snr, rate, num_scheduled, rate_weights=rate_weights, receiver=receiver, **link
        )

    def first_three(mean_snr, rate, num_scheduled):
        return jnp.arange(4) < 3

    parameters = {"num_scheduled": 3, "rate": 0.1, "residual": [0, 0.05], "distortion": 0.01}
    link = {"relay_power": 2, "link_nakagami_m": 1.5, "link_antennas": [1, 2]}
    scenario = Scenario(
        **LISTED | {"schedulers": ["select", told, first_three]},
        rate_weights=WEIGHTS,
        parameters=parameters | link | {"fades_per_trial": 200},
    )
    results = sweep.run(scenario, devices=ONE_DEVICE)
    for residual, antennas in itertools.product((0, 0.05), (1, 2)):
        point = results.sel(residual=residual, link_antennas=antennas)

        def carried(total, antennas=antennas):
            return stats.gamma.sf((2**total - 1) / 2, 1.5 * antennas, scale=1 / 1.5)

        best = oracle.least_over_orders(GROUPS, 0.1 * WEIGHTS, 3, residual, 0.01, carried)
        np.testing.assert_allclose(point.outage[:2], best, rtol=1e-4)
        for metric, noise in (("outage", 1), ("outage_floor", 0)):
            first = oracle.with_receiver([200, 50, 10], [0.3, 0.1, 0.05], residual, 0.01, 0, noise)
            assert point[metric][2] == pytest.approx(1 - (1 - first) * carried(0.45), rel=1e-4)
    assert_simulation_agrees(results, 200)


@pytest.mark.slow
def test_a_closed_form_where_the_users_have_one_and_a_flagged_estimate_elsewhere():
    parameters = {"num_scheduled": 1, "rate": 6, "user_nakagami_m": [1, 1.25], "user_antennas": 2}
    scenario = Scenario(**LISTED, parameters=parameters | {"fades_per_trial": 200})
    results = sweep.run(scenario, devices=ONE_DEVICE).sel(scheduler="select")
    m = np.array([1, 1.25])
    np.testing.assert_allclose(results.outage, stats.gamma.cdf(63, 2 * m, scale=200 / m), rtol=1e-4)
    assert results.closed_form.values.tolist() == [1, 0]
    assert_simulation_agrees(results, 200)


@pytest.mark.slow
def test_the_three_ways_to_decode():
    decodings = ["in_order", "strongest_first", "orthogonal"]
    parameters = {"num_scheduled": 3, "rate": 1, "decoding": decodings, "fades_per_trial": 500}
    scenario = Scenario(**LISTED | {"group_mean_snr": [200, 50, 10]}, parameters=parameters)
    results = sweep.run(scenario, devices=ONE_DEVICE).sel(scheduler="select")
    expected = [oracle.outage([200, 50, 10], 1), 0.219547157991, -np.expm1(-7 * 0.125)]
    np.testing.assert_allclose(results.outage, expected, atol=0.006)
    np.testing.assert_allclose(results.simulated_outage, expected, atol=0.006)
    assert results.closed_form.values.tolist() == [1, 0, 1]


@pytest.mark.slow
def test_sum_rates_with_weights_against_enumeration_of_the_same_draws():
    def as_a_mask(snr, rate, relay_snr, rate_weights):
        return csi.optimal(snr, rate, relay_snr=relay_snr, rate_weights=rate_weights).mask

    def unaware(snr, rate, relay_snr, rate_weights):
        return csi.gius(snr, rate, relay_snr=relay_snr)

    parameters = {"num_users": 4, "rate": 0.5, "mean_snr": 20, "relay_power": 30}
    scenario = Scenario(
        trials=100,
        schedulers=["optimal", "exhaustive", as_a_mask, unaware],
        rate_weights=WEIGHTS,
        parameters=parameters | {"link_rician_k_db": 5},
    )
    with pytest.warns(UserWarning, match="schedules from 'unaware'"):
        results = sweep.run(scenario, devices=ONE_DEVICE)
    draws, best = sweep.replay(scenario, list(range(100))).draws, []
    for snr, link in zip(np.float64(draws["snr"]), np.float64(draws["relay_snr"]), strict=True):
        orders = schedule_oracle.orders_by_size(snr, 0.5 * WEIGHTS, link)[-1]
        best.append(max(schedule_oracle.sum_rate(snr[list(x)], link) for x in orders))
    np.testing.assert_allclose(results.sum_rate[:3], np.mean(best), rtol=1e-5)
    assert results.feasible[2] == 1 > results.feasible[3]


@pytest.mark.slow
def test_the_users_law_in_a_sum_rate_sweep_against_quadrature():
    parameters = {"num_users": 3, "rate": 1, "mean_snr": 5, "user_rician_k": [0, 4]}
    scenario = Scenario(schedulers=["tdma"], parameters=parameters | {"user_antennas": [1, 2]})
    for row in sweep.to_table(sweep.run(scenario, devices=ONE_DEVICE)).itertuples():
        count, k = row.user_antennas, row.user_rician_k
        law = stats.ncx2(2 * count, 2 * k * count, scale=2.5 / (1 + k))
        exact = integrate.quad(lambda x, law=law: law.pdf(x) * np.log2(1 + x), 0, 400)[0]
        assert abs(row.sum_rate - exact) < 4 * row.sum_rate_stderr < 0.05


SUM_RATE = {"num_users": 4, "rate": 1, "mean_snr": 20}
OUTAGE = {"num_scheduled": 2, "rate": 0.1}


@pytest.mark.parametrize(
    ("keys", "parameters", "message"),
    [
        ({"rate_weights": [1, 2]}, SUM_RATE, "lists 2 weights, but there are 4 users"),
        ({"rate_weights": [1, 2, 0, 1]}, SUM_RATE, "rate_weights must be positive"),
        (
            {"rate_weights": WEIGHTS, "schedulers": ["lbus"]},
            SUM_RATE,
            "lbus is for the paper's model",
        ),
        ({"schedulers": ["optimal"]}, SUM_RATE | {"residual": 0.1}, "take an imperfect receiver"),
        ({}, SUM_RATE | {"user_nakagami_m": 0.3}, r"user_nakagami_m must be 0\.5 or more"),
        ({}, SUM_RATE | {"user_nakagami_m": 2, "user_rician_k": 1}, "give only one of"),
        ({}, SUM_RATE | {"relay_power": 9, "link_antennas": 2}, "needs shadowing or"),
        ({}, SUM_RATE | {"relay_power": 9, "elevation": 40, "link_rician_k": 2}, "only one of"),
        (LISTED, OUTAGE | {"residual": [0, 2]}, "residual must be from 0 to 1, but it is 2"),
        (LISTED, OUTAGE | {"decoding": "strongest"}, "strongest_first"),
        (LISTED | {"rate_weights": [1]}, OUTAGE, "lists 1 weights, but there are 4 groups"),
        (
            LISTED | {"schedulers": ["relaxed_bound"]},
            OUTAGE | {"decoding": "orthogonal"},
            'take decoding = "orthogonal"; use select',
        ),
        ({}, SUM_RATE | {"report_users": 1}, "report_users must be true or false"),
        ({}, SUM_RATE | {"report_users": [True, False]}, "so it is no axis"),
        ({}, SUM_RATE | {"report_users": True, "num_users": 65}, "64 users at most"),
    ],
)
def test_a_bad_model_is_named(keys, parameters, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**keys, parameters=parameters)
