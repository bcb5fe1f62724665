"""`correlation`, `margin_db` and `goodput` in the sum-rate study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hstc_jax import csi, sweep
from hstc_jax.sweep import Scenario
from tests.oracles import stale as oracle

SETTING = {"num_users": 6, "rate": 0.9, "mean_snr": 20}
TRIALS = list(range(200))


def run(scenario):
    return sweep.run(scenario, devices=jax.devices()[:1])


@pytest.fixture(scope="module")
def swept():
    stale = {"num_users": [6, 10], "correlation": [0.9, 0.99, 1], "margin_db": [0, 1.5, 4]}
    return run(Scenario(trials=20_000, schedulers=["gius"], parameters=SETTING | stale)).squeeze()


@pytest.mark.parametrize(("correlation", "margin_db"), [(0.99, 0), (0.99, 1.5), (0.9, 4)])
def test_goodput_against_a_plain_simulation(swept, correlation, margin_db):
    rng = np.random.default_rng(0)
    plain = oracle.gius_goodputs(rng, 20_000, 6, 0.9, 20, correlation, margin_db)
    ours = swept.sel(num_users=6, correlation=correlation, margin_db=margin_db)
    assert abs(ours.goodput - plain.mean()) < 4 * 2**0.5 * ours.goodput_stderr


def test_fresh_reports_earn_r_times_k(swept):
    fresh = swept.sel(correlation=1)
    np.testing.assert_allclose(fresh.goodput, 0.9 * fresh.users_served, rtol=1e-6)
    assert swept.attrs["headline"] == "goodput sum_rate"


@pytest.mark.slow
def test_a_point_is_the_same_without_the_others_and_the_reports_are_the_plain_draws(swept):
    keys = {"trials": 20_000, "schedulers": ["gius"]}
    alone = run(Scenario(**keys, parameters=SETTING | {"correlation": 0.9}))
    among = swept.sel(num_users=6, correlation=0.9, margin_db=0)
    np.testing.assert_allclose(alone.goodput, among.goodput, rtol=1e-6)
    plain = run(Scenario(**keys, parameters=SETTING))
    assert "goodput" not in plain
    np.testing.assert_allclose(plain.sum_rate, among.sum_rate, rtol=1e-6)


def everyone(snr, rate):
    return snr > 0


def passes_it_on(snr, rate, **limits):
    return csi.gius(snr, rate, **limits)


def asks_for_it(snr, rate, margin_db):
    return csi.gius(snr, rate, margin_db=margin_db).order[::-1]


def repeats(snr, rate):
    return jnp.array([0, 0])


@pytest.mark.slow
def test_every_kind_of_scheduler_against_the_same_draws_decoded_by_hand():
    own = [everyone, passes_it_on, asks_for_it, repeats]
    ours = ["gius", "opportunistic", "upper_bound", "tdma"]
    parameters = SETTING | {"num_users": 4, "correlation": 0.95, "margin_db": 2}
    again = sweep.replay(Scenario(schedulers=ours + own, parameters=parameters), TRIALS)
    snr, aged, found = again.draws["snr"], again.draws["aged_snr"], again.metrics
    with_margin = np.asarray(csi.gius(snr, 0.9, margin_db=2).order)
    orders = dict.fromkeys(["gius", "passes_it_on", "asks_for_it"], with_margin)
    orders |= {"everyone": np.argsort(-snr), "opportunistic": snr.argmax(1)[:, None]}
    for name, order in orders.items():
        expected = [oracle.goodput(*slot, 0.9) for slot in zip(order, aged, strict=True)]
        np.testing.assert_allclose(found[name]["goodput"], expected, rtol=1e-6, err_msg=name)
    assert found["everyone"]["feasible"].all()
    np.testing.assert_allclose(found["everyone"]["sum_rate"], np.log2(1 + snr.sum(1)), rtol=1e-6)
    assert not np.any([found["repeats"][metric] for metric in ("feasible", "goodput")])
    assert "goodput" not in found["tdma"].keys() | found["upper_bound"].keys()
    np.testing.assert_array_equal(*(found[x]["users_served"] for x in ("gius", "upper_bound")))


@pytest.mark.slow
def test_a_margin_alone_keeps_the_recheck():
    parameters = SETTING | {"num_users": 3, "margin_db": 2}
    found = sweep.replay(Scenario(schedulers=["gius", everyone], parameters=parameters), TRIALS)
    assert 0 < found.metrics["everyone"]["feasible"].mean() < 1
    for metrics in found.metrics.values():
        np.testing.assert_allclose(metrics["goodput"], 0.9 * metrics["users_served"], rtol=1e-6)


@pytest.mark.slow
def test_relays_a_cell_gains_and_weights_together():
    cell = {"cell_radius_m": 2000, "cell_inner_radius_m": 900, "cell_frequency_ghz": 0.9}
    cell |= {"path_loss_exponent": 3.2, "user_eirp_dbm": 30, "bandwidth_mhz": 1}
    parameters = cell | {"num_users": 3, "rate": 0.9, "num_relays": 2, "correlation": 0.8}
    gains, weights = np.array([0, -6, 5]), np.array([1, 2, 0.5])
    lists = {"user_gains_db": gains, "rate_weights": weights}
    again = sweep.replay(Scenario(schedulers=["gius"], parameters=parameters, **lists), range(3000))
    snr, aged = again.draws["snr"], again.draws["aged_snr"]
    means = again.draws["mean_snr"][:, None] * 10 ** (gains / 10)
    np.testing.assert_allclose((aged / means).mean(0), 1, rtol=0.08)
    fresh = ((aged - 0.8**2 * snr) / means).reshape(len(snr), -1)
    np.testing.assert_allclose(np.corrcoef(fresh.T), np.eye(6), atol=0.08)

    def weighted(snr, rate, relay_snr):
        return csi.gius(snr, rate, rate_weights=weights)

    path = csi.best_path(snr, 0.9, np.full((2, 1), np.inf), scheduler=weighted)
    slots = zip(np.asarray(path.order), aged, np.asarray(path.relay), strict=True)
    expected = [oracle.goodput(order, each[relay], 0.9 * weights) for order, each, relay in slots]
    np.testing.assert_allclose(again.metrics["gius"]["goodput"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"correlation": 99}, "correlation must be from -1 to 1"),
        ({"margin_db": 400}, "margin_db must be from -100 to 100 dB"),
    ],
)
def test_a_bad_value_is_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        Scenario(parameters=SETTING | parameters)
