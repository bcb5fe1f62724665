import re

import jax
import numpy as np
import pytest
import xarray as xr

from hstc_jax import csi, sweep
from hstc_jax.sweep import Scenario
from hstc_jax.sweep.engine import _calling, _devices
from tests.sweep import own_study

SUM_RATE = Scenario(
    trials=3001, schedulers=["gius"], parameters={"num_users": 8, "rate": [0.5, 2], "mean_snr": 20}
)
OUTAGE = Scenario(
    study="outage",
    trials=301,
    schedulers=["aoius"],
    stop={"relative": 0.2, "min_trials": 50},
    parameters={
        **{"num_groups": 6, "max_mean_snr": 200, "num_scheduled": 3, "rate": [0.01, 0.5]},
        **{"relay_power": 100, "shadowing": "heavy", "fades_per_trial": 7},
    },
)

OWN = own_study.scenario(
    trials=3001,
    baseline="first",
    histograms={"gain": {"start": 0, "stop": 8, "bins": 16}},
    stop={"relative": 0.1, "min_trials": 50, "metrics": ["outage"]},
)


@pytest.mark.parametrize(
    ("scenario", "count"),
    [(SUM_RATE, "users_served"), (OUTAGE, "simulated_outage"), (OWN, "gain_histogram")],
    ids=["sum_rate", "outage", "own"],
)
@pytest.mark.slow
def test_devices_and_block_sizes_do_not_change_results(scenario, count):
    layouts = [(1, 64), (3, 64), (4, 25)] if scenario is OWN else [(1, 64), (3, 25)]
    first, *others = (
        sweep.run(scenario, devices=jax.devices()[:devices], block_size=block)
        for devices, block in layouts
    )
    for other in others:
        xr.testing.assert_allclose(other, first, rtol=1e-6, atol=1e-12)
        xr.testing.assert_equal(other[[count, "trials"]], first[[count, "trials"]])


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_spare_cores_share_the_trials_and_change_no_digit(monkeypatch, precision):
    at_once, wait_for = set(), _calling.wait_for

    def noting(calls, meanwhile):
        at_once.add(len(calls))
        wait_for(calls, meanwhile)

    def run(cores):
        monkeypatch.setattr(_devices, "usable_cores", lambda: cores)
        return sweep.run(
            SUM_RATE.replace(precision=precision), devices=jax.devices()[:2], block_size=64
        )

    alone = run(1)
    monkeypatch.setattr(_calling, "wait_for", noting)
    xr.testing.assert_equal(run(6), alone)
    assert max(at_once) == 3


def test_the_users_random_settings_neither_matter_nor_change():
    def lottery(snr, rate, key):
        return jax.random.uniform(jax.random.split(key, 3)[1], (2,)).sum()

    scenario = SUM_RATE.replace(trials=100, schedulers=["tdma"])
    usual = sweep.run(scenario, schedulers={"lottery": lottery})
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"), jax.enable_x64():
        xr.testing.assert_equal(sweep.run(scenario, schedulers={"lottery": lottery}), usual)
        assert not jax.config.jax_threefry_partitionable
    other_seed = sweep.run(scenario.replace(seed=1), schedulers={"lottery": lottery})
    assert np.all(other_seed.sum_rate != usual.sum_rate)


def _of_every_sampler(key):
    draws = (getattr(jax.random, x)(key) for x in ("normal", "uniform", "gumbel"))
    return {"total": sum(draws) + jax.random.uniform(jax.random.key(0))}


@pytest.mark.parametrize(
    "setting",
    [x for x in jax.config.values if re.search("random|prng_impl|partitionable|gumbel", x)],
)
def test_no_setting_of_jaxs_random_numbers_changes_a_draw(setting):
    scenario, usual = (
        Scenario(study=sweep.Study(_of_every_sampler), parameters={}),
        jax.config.values[setting],
    )
    expected = sweep.run(scenario)
    other = {"low": "high", "threefry2x32": "rbg"}.get(usual, type(usual)(not usual))
    jax.config.update(setting, other)
    try:
        xr.testing.assert_equal(sweep.run(scenario), expected)
        assert jax.config.values[setting] == other
    finally:
        jax.config.update(setting, usual)


def test_rates_snrs_seeds_and_trial_counts_never_compile_again(caplog):
    def run(rates, mean_snr, **changes):
        parameters = {"num_users": 4, "rate": rates, "mean_snr": mean_snr}
        scenario = Scenario(schedulers=[], parameters=parameters, **changes)
        sweep.run(scenario, schedulers={"own": lambda snr, rate: csi.tdma(snr)}, block_size=50)

    with jax.log_compiles():
        run([1, 2], 20, trials=10)
        assert "Compiling" in caplog.text
        caplog.clear()
        run([0.1, 3], 5, trials=30_001, seed=7)
        assert "Compiling" not in caplog.text
