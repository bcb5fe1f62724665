"""Users' schedulers are rechecked before they are scored."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hstc_jax import csi, sweep
from hstc_jax.sweep import Scenario
from tests.oracles import outage as oracle

ONE_DEVICE = jax.devices()[:1]


def sum_rates(schedulers, built_in=(), **parameters):
    parameters = {"num_users": 10, "rate": 1, "mean_snr_db": 13} | parameters
    scenario = Scenario(trials=2000, schedulers=list(built_in), parameters=parameters)
    return sweep.run(scenario, schedulers=schedulers, devices=ONE_DEVICE)


def listing(*users, mask=None):
    """A scheduler that always claims these users, and a huge sum rate."""

    def scheduler(snr, rate, **_):
        order = jnp.array(users)
        marked = jnp.isin(jnp.arange(len(snr)), order) if mask is None else jnp.array(mask)
        return csi.Schedule(order, marked, jnp.int32(99), jnp.float32(99))

    return scheduler


def test_a_scheduler_that_lowers_the_target_does_not_pass_the_upper_bound():
    own = {"cheat": lambda snr, rate: csi.gius(snr, 0.01), "honest": csi.gius}
    with pytest.warns(UserWarning, match="schedules from 'cheat'.*miss the target") as caught:
        results = sum_rates(own, ["upper_bound", "gius"])
    assert len(caught) == 1
    bound, gius, cheat, honest = results.sum_rate.values
    assert cheat < 0.01 < bound
    assert honest == pytest.approx(gius, rel=1e-6)
    np.testing.assert_array_equal(results.feasible, [np.nan, np.nan, 0, 1])


def test_the_share_that_passes_against_its_closed_form():
    own = {
        "pair": listing(0, 1),
        "nobody": listing(-1),
        "repeated": listing(0, 0),
        "missing": listing(0, 7),
        "other mask": listing(0, mask=[False, True]),
    }
    with pytest.warns(UserWarning, match="scored as 0"):
        results = sum_rates(own, num_users=2, rate=0.5, mean_snr_db=10, relay_snr=[0.9, 3])
    narrow, wide = results.feasible.values
    g = 2**0.5 - 1
    assert wide[0] == pytest.approx(np.exp(-g * (2 + g) / 10) / (1 + g), abs=0.035)
    assert narrow.tolist() == [0, 1, 0, 0, 0] == [0, *wide[1:]]
    np.testing.assert_allclose(results.users_served, results.feasible * np.array([2, 0, 0, 0, 0]))
    assert 1.5 * wide[0] < results.sum_rate[1, 0] <= 2 * wide[0]


def test_the_sum_rate_is_that_of_the_users_not_the_claim():
    def timid(snr, rate):
        return dataclasses.replace(csi.opportunistic(snr, rate), sum_rate=jnp.float32(1))

    ours, mine = sum_rates({"timid": timid}, ["opportunistic"]).sum_rate.values
    assert mine == pytest.approx(ours, rel=1e-6)


def test_a_mask_or_indices_score_as_the_schedule_that_they_name():
    own = {
        "mask": lambda snr, rate: csi.gius(snr, rate).mask,
        "backwards": lambda snr, rate: csi.gius(snr, rate).order[::-1],
        "list": lambda snr, rate: [snr.argmax(), -1],
        "index": lambda snr, rate: snr.argmax(),
    }
    results = sum_rates(own, ["gius", "opportunistic"], num_users=6)
    for metric in (results.sum_rate.values, results.users_served.values):
        np.testing.assert_allclose(metric[2:], metric[[0, 0, 1, 1]], rtol=1e-6)
    assert results.feasible.values[2:].tolist() == [1] * 4


@pytest.mark.parametrize("returned", [lambda x: x.max() > 1, lambda x: x[:3] > 1, jnp.ones_like])
def test_what_names_no_users_and_is_no_sum_rate_is_refused(returned):
    with pytest.raises(ValueError, match="must return a Schedule, a boolean mask"):
        sum_rates({"mine": lambda snr, rate: returned(snr)})


def test_a_scheduler_gets_the_parameters_that_it_asks_for(caplog):
    def echo(snr, rate, *, mean_snr, mean_snr_db, num_users, top: int, bonus=0.0):
        return mean_snr + mean_snr_db + jnp.ones(num_users)[:top].sum() + bonus

    def as_released(snr, rate, mean_snr_db=7.0):
        return jnp.float32(mean_snr_db)

    parameters = {"num_users": 4, "rate": 1, "mean_snr_db": [10, 20], "top": 3, "bonus": 0.5}
    scenario = Scenario(trials=9, schedulers=[echo, {"old": as_released}], parameters=parameters)
    rates = sweep.run(scenario, devices=ONE_DEVICE).sum_rate
    np.testing.assert_allclose(rates, [[23.5, 7], [123.5, 7]])
    assert "'old' keeps its default for mean_snr_db" in caplog.text
    groups = {
        "study": "outage",
        "group_mean_snr": [9, 1],
        "schedulers": {"mine": lambda m, r, k: [0]},
    }
    with pytest.raises(ValueError, match="gives 'mine' its k; a scenario cannot"):
        sweep.run(Scenario(parameters={"rate": 1, "num_scheduled": 1, "k": 2}, **groups))
    with pytest.raises(ValueError, match="'mine' takes margin, which the scenario does not set"):
        sum_rates({"mine": lambda snr, rate, margin: snr.max()})


def outages(schedulers, built_in=(), trials=100, **parameters):
    scenario = Scenario(
        study="outage",
        trials=trials,
        schedulers=list(built_in),
        group_mean_snr=[200, 50, 10, 3],
        parameters={"num_scheduled": 2, "rate": 0.1} | parameters,
    )
    return sweep.run(scenario, schedulers=schedulers, devices=ONE_DEVICE, block_size=25)


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        (lambda *_: jnp.array([0, 0]), r"chose \[0, 0\], and not different groups"),
        (lambda means, *_: means > 5, "chose 3 groups, but num_scheduled is 2"),
        (lambda *_: [0, 7], r"chose \[0, 7\], and not different groups among 0 to 3"),
        (
            lambda *_, key: jnp.array([0, jnp.where(jax.random.uniform(key) < 0.02, -1, 1)]),
            r"chose \[0, -1\]",
        ),
    ],
)
@pytest.mark.slow
def test_a_selectors_fault_is_named(selector, message):
    with pytest.raises(sweep.SweepError, match=f"'mine'.*{message}"):
        outages({"mine": selector}, trials=1000)


def test_a_selectors_mask_is_decoded_strongest_first():
    own = {"mask": lambda *_: jnp.array([False, True, False, True]), "order": lambda *_: [1, 3]}
    by_mask, by_order = outages(own).outage.values
    assert by_mask == by_order == pytest.approx(-np.expm1(-oracle.cost(np.array([50, 3]), 0.1)))


@pytest.mark.slow
def test_an_interval_counts_the_independent_fades():
    own = {"fixed": lambda *_: [0, 1], "random": lambda *_, key: jax.random.permutation(key, 4)[:2]}
    results = outages(own, ["exhaustive"], rate=1e-12, fades_per_trial=10_000)
    assert not results.simulated_outage.any()
    np.testing.assert_allclose(results.simulated_outage_high, [3.84e-6, 3.84e-6, 0.037], rtol=0.001)
