import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hstc_jax import cdi, channel, sweep
from hstc_jax.sweep import Scenario
from tests.oracles import fading as fading_oracle
from tests.oracles import outage as oracle

ONE_DEVICE = jax.devices()[:1]
GROUPS = [3.0, 150.0, 22.0, 80.0, 9.0, 41.0]


@pytest.mark.slow
def test_listed_groups_give_the_enumerated_optimum_at_every_k():
    scenario = Scenario(
        study="outage",
        trials=200,
        schedulers=["optimal", "exhaustive", "select", "aoius", "relaxed_bound"],
        group_mean_snr=GROUPS,
        parameters={
            "num_scheduled": [1, 3, 6],
            "rate": [0.02, 0.3],
            "relay_power_db": 20,
            "shadowing": ["heavy", "light"],
            "fades_per_trial": 100,
        },
    )
    results = sweep.run(scenario, devices=ONE_DEVICE)
    for row in sweep.to_table(results).itertuples():
        fading = getattr(channel, row.shadowing.upper())
        needed = (2 ** (row.num_scheduled * row.rate) - 1) / 100
        second = fading_oracle.cdf_and_sf(fading.b0, fading.m, fading.omega, needed)[0]
        first = oracle.least_outage(GROUPS, row.rate, row.num_scheduled)
        assert row.second_hop_outage == pytest.approx(second, rel=1e-5)
        if row.scheduler == "relaxed_bound":
            assert row.first_hop_outage <= first * (1 + 1e-5)
            assert np.isnan(row.simulated_outage)
            continue
        if row.scheduler == "aoius":
            assert first * (1 - 1e-5) <= row.first_hop_outage < 1.3 * first
        else:
            assert row.outage == pytest.approx(first + (1 - first) * second, rel=1e-5)
        assert abs(row.simulated_outage - row.outage) < 4 * np.sqrt(row.outage / 20_000) + 1e-4
    assert sweep.plot(results).axes[0].get_yscale() == "log"


@pytest.mark.slow
def test_random_groups_and_own_schedulers_share_their_draws():
    def strongest(mean_snr, rate, num_scheduled):
        return jnp.argsort(-mean_snr)[:num_scheduled]

    parameters = {"num_groups": 5, "max_mean_snr": 200, "num_scheduled": [2, 3], "rate": 0.1}
    scenario = Scenario(
        study="outage", trials=600, schedulers=["exhaustive"], parameters=parameters
    )
    own = {"mine": cdi.exhaustive, "strongest": strongest}
    results = sweep.run(scenario, schedulers=own, devices=ONE_DEVICE)
    ours, mine = (results.sel(scheduler=name) for name in ("exhaustive", "mine"))
    np.testing.assert_allclose(mine.outage, ours.outage, rtol=1e-6)
    np.testing.assert_array_equal(mine.simulated_outage, ours.simulated_outage)
    drawn = -np.sort(-np.random.default_rng(0).uniform(0, 200, (100_000, 5)))
    point = results.sel(scheduler="strongest", num_scheduled=3)
    expected = -np.expm1(-oracle.cost(drawn[:, :3], 0.1)).mean()
    assert abs(point.outage - expected) < 4 * point.outage_stderr
    with pytest.raises(sweep.SweepError, match="'twice' gave no finite outage"):
        sweep.run(
            scenario.replace(schedulers=[]), schedulers={"twice": lambda m, r, k: jnp.zeros(k, int)}
        )


@pytest.mark.slow
def test_powers_that_move_together_and_a_trial_replayed():
    powers = {"user_power_db": [0, 10], "relay_power_db": [13, 23]}
    scenario = Scenario(
        study="outage",
        trials=400,
        schedulers=["exhaustive"],
        group_mean_snr=GROUPS,
        together=list(powers),
        parameters={"num_scheduled": 2, "rate": 1, "shadowing": "heavy"} | powers,
    )
    point = sweep.run(scenario, devices=ONE_DEVICE).sel(user_power_db=10, scheduler="exhaustive")
    first = oracle.least_outage(10 * np.array(GROUPS), 1, 2)
    second = fading_oracle.cdf_and_sf(0.063, 0.739, 8.97e-4, 3 / 10**2.3)[0]
    assert point.outage == pytest.approx(first + (1 - first) * second, rel=1e-5)

    draws = sweep.replay(scenario, range(400), user_power_db=10).draws
    chosen = cdi.exhaustive(draws["mean_snr"][0], 1, 2).take(draws["mean_snr"][0])
    strong, weak = (draws["fades"][:, 0] * np.asarray(chosen)).T
    missed = (strong < 1 + weak) | (weak < 1) | (draws["relay_snr"][:, 0] < 3)
    assert 0 < missed.mean() == pytest.approx(point.simulated_outage)


def one_link(**changes):
    parameters = {"num_scheduled": 2, "rate": [0.05, 0.5], "relay_power": 30, "elevation": 40}
    keys = {"schedulers": ["exhaustive"], "group_mean_snr": [100, 10], "parameters": parameters}
    return Scenario(study="outage", **keys | changes)


@pytest.mark.parametrize("stop", [None, {"relative": 0.25, "min_trials": 400}])
@pytest.mark.slow
def test_95_percent_intervals_cover_the_closed_form(stop):
    fading = channel.ShadowedRician.from_elevation(40)
    exact = np.asarray(cdi.outage([100, 10], [0.05, 0.5], fading, 30))
    covered, stopped_by = [], set()
    for seed in range(150):
        scenario = one_link(seed=seed, trials=20_000 if stop else 1000, stop=stop)
        point = sweep.run(scenario, devices=ONE_DEVICE, block_size=500).sel(scheduler="exhaustive")
        covered += [(point.simulated_outage_low <= exact) & (exact <= point.simulated_outage_high)]
        stopped_by |= set(point.stopped_by.values.tolist())
    assert stopped_by == {"precision" if stop else "trials"}
    assert 0.915 < np.mean(covered) < 0.985


@pytest.mark.slow
def test_a_point_with_no_outages_is_not_converged():
    scenario = one_link(trials=3000, stop={"absolute": 0.05})
    scenario = scenario.replace(parameters=scenario.parameters | {"rate": [1e-9, 0.5]})
    results = sweep.run(scenario, devices=ONE_DEVICE, block_size=500)
    assert results.stopped_by.values.tolist() == ["trials", "precision"]
    assert results.trials.values.tolist() == [3000, 1000]
    assert results.simulated_outage[0] == 0 < results.simulated_outage_high[0]
    labels = [text.get_text() for text in sweep.plot(results).legends[0].texts]
    assert "No outage seen: upper limit" in labels
