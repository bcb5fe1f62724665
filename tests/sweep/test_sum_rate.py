import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

from hstc_jax import channel, csi, sweep
from hstc_jax.sweep import Scenario
from tests.oracles import fading

ONE_DEVICE = jax.devices()[:1]


def tdma_mean(mean_snr):
    return math.exp(1 / mean_snr) * special.exp1(1 / mean_snr) / math.log(2)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_published_table_of_means():
    names = ["lower_bound", "lbus", "gius", "optimal", "opportunistic", "tdma"]
    parameters = {"num_users": [10, 20], "rate": [0.9, 2.0], "mean_snr": 20}
    results = sweep.run(Scenario(trials=40_000, schedulers=names, parameters=parameters))
    table = {
        (10, 0.9): (4.95, [6.571, 6.649, 6.770, 6.775, 5.776, 3.744]),
        (20, 0.9): (6.05, [6.936, 7.029, 7.156, 7.160, 6.108, 3.740]),
        (20, 2.0): (2.51, [6.320, 6.454, 6.469, 6.469, 6.109, 3.742]),
    }
    for (users, rate), (served, means) in table.items():
        point = results.sel(num_users=users, rate=rate)
        # The table has the same sampling error as this run, and three decimals.
        assert np.all(np.abs(point.sum_rate - means) < 3 * 2**0.5 * point.sum_rate_stderr + 5e-4)
        assert float(point.users_served.sel(scheduler="gius")) == pytest.approx(served, abs=0.02)
    assert results.proven.min() == 1


@pytest.mark.optimised
@pytest.mark.slow
def test_float32_keeps_its_accuracy_over_1e8_trials():
    def offset(snr, rate):
        return 1000 + jnp.minimum(snr[0], 1)

    parameters = {"num_users": 1, "rate": 1, "mean_snr": 1}
    scenario = Scenario(trials=10**8, schedulers=[], parameters=parameters)
    results = sweep.run(scenario, schedulers={"offset": offset}, block_size=50_000)
    mean, variance = 1 - 1 / math.e, 2 - 4 / math.e - (1 - 1 / math.e) ** 2
    stderr = math.sqrt(variance / 1e8)
    assert results.sum_rate.item() == pytest.approx(1000 + mean, abs=4 * stderr)
    assert results.sum_rate_stderr.item() == pytest.approx(stderr, rel=3e-4)


@pytest.mark.slow
def test_built_in_schedulers_are_the_public_functions_on_shared_draws():
    own = {
        "my gius": csi.gius,
        "my lbus": csi.lbus,
        "my optimal": csi.optimal,
        "my exhaustive": csi.exhaustive,
        "my upper_bound": lambda *given, **options: csi.bounds(*given, **options).upper,
        "my lower_bound": lambda *given, **options: csi.bounds(*given, **options).lower,
        "my opportunistic": lambda snr, rate, relay_snr, num_scheduled: csi.opportunistic(
            snr, rate, relay_snr=relay_snr
        ),
    }
    names = [name.removeprefix("my ") for name in own]
    parameters = {"num_users": 6, "rate": [0.5, 2], "mean_snr_db": 10, "relay_snr": [2, 40]}
    scenario = Scenario(
        trials=300, schedulers=names, parameters=parameters | {"num_scheduled": [1, 3]}
    )
    rates = sweep.run(scenario, schedulers=own, devices=ONE_DEVICE, block_size=100).sum_rate
    np.testing.assert_allclose(
        rates.sel(scheduler=list(own)), rates.sel(scheduler=names), rtol=2e-6
    )


def test_unequal_users_float64_and_a_random_scheduler():
    def at_random(snr, rate, key):
        return jnp.log2(1 + jax.random.choice(key, snr))

    scenario = Scenario(
        trials=20_000,
        precision="float64",
        schedulers=["tdma"],
        user_gains_db=[0, -10],
        parameters={"num_users": 2, "rate": 1, "mean_snr": 20},
    )
    results = sweep.run(scenario, schedulers={"random": at_random})
    expected = (tdma_mean(20) + tdma_mean(2)) / 2
    assert np.all(np.abs(results.sum_rate - expected) < 4 * results.sum_rate_stderr)
    assert results.attrs["dtype"] == "float64"
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_fading_link_against_quadrature_and_for_each_grid():
    def link_alone(snr, rate, relay_snr):
        return jnp.log2(1 + relay_snr)

    def run(shadowing):
        link = {"relay_power": 50, "shadowing": shadowing}
        parameters = {"num_users": 1, "rate": 1, "mean_snr": 20} | link
        scenario = Scenario(trials=20_000, schedulers=["tdma", link_alone], parameters=parameters)
        return sweep.run(scenario, devices=ONE_DEVICE)

    results = run(["heavy", "light"])
    for name, law in (("heavy", channel.HEAVY), ("light", channel.LIGHT)):
        # E C(min(S, S_DR)) is the integral of the chance that both exceed 2^c − 1.
        nodes, weights = np.polynomial.legendre.leggauss(60)
        needed = 2 ** (5 * (nodes + 1)) - 1
        link = np.array(
            [float(fading.cdf_and_sf(law.b0, law.m, law.omega, x / 50)[1]) for x in needed]
        )
        expected = [5 * weights @ (link * np.exp(-needed / 20)), 5 * weights @ link]
        point = results.sel(shadowing=name)
        assert np.all(np.abs(point.sum_rate - expected) < 4 * point.sum_rate_stderr)
    xr.testing.assert_allclose(run("light"), results.sel(shadowing="light"), rtol=1e-6)


def test_the_stored_files_hold_everything_and_text_stays_text(tmp_path):
    scenario = Scenario(
        trials=50, schedulers=["tdma"], parameters={"num_users": 3, "rate": [1, 2], "mean_snr": 20}
    )
    results = sweep.run(scenario, out=tmp_path, schedulers={"=1+1 $\\frac$": csi.gius})
    xr.testing.assert_identical(sweep.load(tmp_path), results)
    assert Scenario(**json.loads(results.attrs["scenario"])) == scenario
    assert {"seed", "device", "dtype", "format_version", "jax_version"} <= results.attrs.keys()
    table = pd.read_csv(tmp_path / "results.csv", dtype=str)
    assert list(table)[:7] == [
        *("num_users", "rate", "mean_snr", "scheduler", "trials", "sum_rate", "sum_rate_stderr")
    ]
    assert table["scheduler"].tolist() == ["tdma", "'=1+1 $\\frac$"] * 2
    assert list(map(float, table["sum_rate"])) == results.sum_rate.values.ravel().tolist()
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("schedulers", "error", "message"),
    [
        ({"gius": csi.lbus}, ValueError, "built-in scheduler"),
        ({"mine": 3}, ValueError, "names to functions"),
        ({"mine": lambda snr, rate: snr}, ValueError, "one sum rate for a draw"),
        ({"mine": lambda snr, rate: jnp.log(-rate)}, sweep.SweepError, "no finite sum_rate at"),
    ],
)
def test_a_faulty_scheduler_is_named(schedulers, error, message):
    scenario = Scenario(
        trials=5, schedulers=[], parameters={"num_users": 3, "rate": 1, "mean_snr": 20}
    )
    with pytest.raises(error, match=message):
        sweep.run(scenario, schedulers=schedulers)


def test_hopeless_enumeration_is_refused_at_once():
    parameters = {"num_users": 40, "rate": 0.4, "mean_snr": 20}
    with pytest.raises(ValueError, match="use optimal"):
        sweep.run(Scenario(schedulers=["exhaustive"], parameters=parameters))


@pytest.mark.slow
def test_padding_to_share_a_compilation_changes_nothing():
    def run(num_users):
        parameters = {"num_users": num_users, "rate": 0.5, "mean_snr": 20}
        names = ["optimal", "lbus", "tdma"]
        return sweep.run(Scenario(trials=99, schedulers=names, parameters=parameters))

    xr.testing.assert_allclose(run([3, 7]).sel(num_users=3), run(3), rtol=1e-6)


def test_too_many_compilations_are_refused():
    parameters = {"num_users": range(1, 300), "rate": 1, "mean_snr": 20}
    with pytest.raises(ValueError, match="299 compilations; the limit is 256"):
        sweep.run(Scenario(trials=10**9, parameters=parameters))
