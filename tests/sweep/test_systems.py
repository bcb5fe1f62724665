"""Each grid point is a `System`, and its users are chosen for that very one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from hstc_jax import sweep
from hstc_jax._solvers.select.paths import assumptions_of_all
from hstc_jax.sweep import Scenario, Study
from hstc_jax.sweep._scenario import arrays_of
from hstc_jax.sweep.studies._assumptions import assumptions_in
from hstc_jax.sweep.studies._systems import points_of, system_at, system_values
from tests.oracles import systems as oracle

MEANS, WEIGHTS = np.array([12.0, 150.0, 7.0, 40.0]), np.array([1.5, 0.5, 1.0, 2.0])
_LINK = {"relay_power": 30, "shadowing": "average"}
# The scenario's parameters, and the oracle's settings if it has other words for them.
ASSUMPTIONS = {
    "weights": ({"rate_weights": WEIGHTS},),
    "nakagami": ({"user_nakagami_m": 2}, {"fading": ("nakagami", 2)}),
    "rician": ({"user_rician_k": 3}, {"fading": ("rician", 3)}),
    "shadowed": ({"user_shadowing": "average"}, {"fading": ("shadowed", 0.126, 10.1, 0.835)}),
    "ageing": ({"correlation": 0.9},),
    "beams": ({"user_antennas": 2},),
    "antennas": ({"relay_antennas": 2}, {"antennas": 2}),
    "correlated": (
        {"relay_antennas": 2, "antenna_correlation": 0.7},
        {"antennas": 2, "antenna_correlation": 0.7},
    ),
    "nulling": (
        {"relay_antennas": 2, "detector": "zero_forcing"},
        {"antennas": 2, "detector": "zero_forcing"},
    ),
    "receiver": ({"residual": 0.03, "distortion": 0.01, "estimation_error": 0.005},),
    "strongest_first": ({"decoding": "strongest_first"},),
    "best_order": ({"decoding": "best_order"},),
    "orthogonal": ({"decoding": "orthogonal"},),
    "steady": ({"relay_snr": 40}, {"link": (None, 40)}),
    "satellites": (
        _LINK | {"num_satellites": 2},
        {"link": ("average", 30), "num_satellites": 2},
    ),
    "relays": ({"num_relays": 2},),
    "blocks": ({"num_blocks": 2},),
    "amplify": (_LINK | {"relaying": "amplify"}, {"link": ("average", 30), "amplify": "variable"}),
    "fixed_gain": (
        {"relay_snr": 90, "relaying": "fixed_gain"},
        {"link": (None, 90), "amplify": "fixed"},
    ),
    "poor_link": (
        _LINK | {"link_distortion": 0.01, "satellite_inr": 0.2, "satellite_interferers": 2},
        {"link": ("average", 30), "link_distortion": 0.01, "link_interference": ([0.2] * 2, None)},
    ),
    "interference": ({"relay_inr_db": 0}, {"interference": ([1.0], None)}),
    "half_duplex": ({"time_share": 0.7},),
    "joint": ({"decoding": "joint"},),
    "direct": ({"direct_snr": 8},),
}
PAIRS = [
    f"{a}+{b}"
    for (a, x), (b, y) in itertools.combinations(ASSUMPTIONS.items(), 2)
    if all(
        x[-1][key] == y[-1][key]
        for key in x[-1].keys() & y[-1].keys() & {"fading", "decoding", "link"}
    )
]
MIXES = [
    "weights+rician+ageing+beams+receiver+satellites+relays",
    "shadowed+correlated+strongest_first+blocks+steady",
    "weights+antennas+amplify+poor_link+satellites+interference+blocks+half_duplex+joint",
    "ageing+receiver+fixed_gain+interference+relays",
]
RATE = 1.5


def run(scenario):
    return sweep.run(scenario, devices=jax.devices()[:1])


def described(name, study):
    parameters, settings = (
        {key: x for part in name.split("+") for key, x in ASSUMPTIONS[part][i].items()}
        for i in (0, -1)
    )
    keys = {x: parameters.pop(x) for x in ["rate_weights"] if x in parameters}
    parameters |= {"rate": RATE, "report_users": True}
    if study == "outage":
        keys["group_mean_snr"] = MEANS
        parameters |= {"num_scheduled": 2, "fades_per_trial": 10}
    else:
        keys["user_gains_db"] = 10 * np.log10(MEANS)
        parameters |= {"num_users": 4, "mean_snr": 1}
    return Scenario(study=study, trials=2000, parameters=parameters, **keys), settings


@pytest.mark.parametrize("study", ["sum_rate", "outage"])
def test_every_pair_is_accepted_and_its_route_is_known_without_jax(study):
    assert len(PAIRS) > 120
    for name in [*ASSUMPTIONS, *PAIRS, *MIXES]:
        grid, for_outage = arrays_of(described(name, study)[0]), study == "outage"
        (point,) = points_of(system_values(grid, for_outage=for_outage))
        assumed = assumptions_of_all(system_at(point, MEANS)._paths())
        (foreseen,) = assumptions_in(grid, for_outage=for_outage)
        # A sweep traces m unless a closed form needs it.
        whole_m = {"users.fading=whole_m"} if not point.get("whole_m") else set()
        assert {"users.fading=with_cdf" if x in whole_m else x for x in assumed} == foreseen, name


def assert_agrees(results, metric, values):
    error = np.hypot(results[f"{metric}_stderr"], values.std() / len(values) ** 0.5)
    assert abs(results[metric] - values.mean()) <= 4.5 * error + 3e-4, metric


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MIXES, "weights+orthogonal+satellites", "rician+relays"])
def test_outages_against_a_plain_simulation_of_the_best_choice(name):
    scenario, settings = described(name, "outage")
    results, targets = (
        run(scenario).sel(scheduler="select"),
        RATE * settings.get("rate_weights", np.ones(4)),
    )
    _, *fades = oracle.sample(np.random.default_rng(0), settings, MEANS, 20_000)
    sent = np.array([results[f"user_{user}_goodput"] for user in range(4)]) > 0
    delivered = {
        x: oracle.decode(settings, *fades, x, MEANS, targets)[1]
        for x in itertools.permutations(range(4), 2)
    }
    outage = {x: found.sum(1) < 2 for x, found in delivered.items()}
    chosen = min((x for x in outage if sent[list(x)].all()), key=lambda x: outage[x].mean())
    assert outage[chosen].mean() <= 1.05 * min(x.mean() for x in outage.values()) + 3e-4
    for metric in ("outage", "simulated_outage"):
        assert_agrees(results, metric, outage[chosen])
    for user in range(4):
        arrived = delivered[chosen][:, user]
        assert_agrees(results, f"user_{user}_outage", sent[user] & ~arrived)
        assert_agrees(results, f"user_{user}_goodput", targets[user] * arrived)


def by_the_system(snr, rate, system, fades):
    return system.schedule(fades, exhaustive=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXES)
def test_sum_rates_against_plain_enumeration(name):
    scenario, settings = described(name, "sum_rate")
    assert scenario.schedulers == ("system.schedule",)
    results = run(scenario.replace(schedulers=["system.schedule", by_the_system]))
    reported, _, link = oracle.sample(np.random.default_rng(0), settings, MEANS, 2000)
    targets = RATE * settings.get("rate_weights", np.ones(4))
    count, best = oracle.best_schedule(settings, reported, link, MEANS, targets)
    for found in (results.isel(scheduler=0), results.isel(scheduler=1)):
        assert_agrees(found, "users_served", count)
        assert_agrees(found, "sum_rate", best)
        each = sum(found[f"user_{user}_goodput"] for user in range(4))
        assert found.goodput == pytest.approx(each.item(), rel=1e-5)
    assert results.feasible[1] == 1


@pytest.mark.parametrize(
    ("name", "sum_rate", "outage"),
    [
        ("satellites+relays+ageing", ("gius", "lbus"), ("select", "relaxed_bound")),
        ("weights", ("gius",), ("select",)),
        ("rician", ("gius", "lbus"), ("select",)),
        ("receiver", ("system.schedule",), ("select",)),
    ],
)
def test_the_default_schedulers_suit_the_system(name, sum_rate, outage):
    found = [described(name, study)[0].schedulers for study in ("sum_rate", "outage")]
    assert found == [sum_rate, outage]


@pytest.mark.slow
def test_the_baselines_of_any_system():
    parameters = {"num_users": 3, "rate": 5, "mean_snr": 20, "relay_antennas": 2, "relay_snr": 90}
    scenario = Scenario(schedulers=["tdma", "opportunistic"], parameters=parameters)
    again = sweep.replay(scenario, range(200))
    alone = np.log2(1 + np.minimum((abs(again.draws["h"]) ** 2).sum(-1), 90))
    np.testing.assert_allclose(again.metrics["tdma"]["sum_rate"], alone.mean(1), 1e-5)
    best = alone.max(1) * (alone.max(1) >= 5)
    np.testing.assert_allclose(again.metrics["opportunistic"]["sum_rate"], best, 1e-5)


def outages(means, trials=2000, **keys):
    parameters = {"num_scheduled": 2, "rate": 0.5} | keys.pop("parameters")
    return Scenario(
        study="outage", trials=trials, group_mean_snr=means, parameters=parameters, **keys
    )


@pytest.mark.slow
def test_each_decoding_gets_its_own_groups_and_a_simulated_one_no_line():
    decodings = {"decoding": ["in_order", "orthogonal", "strongest_first"], "fades_per_trial": 1000}
    powers = {"user_power": [1, 2, 3, 4], "relay_snr": [10, 20, 30, 40]}
    keys = {"schedulers": ["exhaustive"], "together": list(powers)}
    results = run(outages([10**4, 10**3.7, 10], parameters=decodings | powers, **keys))
    found = results.outage.sel(user_power=1).squeeze()
    np.testing.assert_allclose(found[:2], [4.103e-2, 2.995e-4], rtol=1e-3)
    assert found[2] == pytest.approx(1.3e-4, abs=0.3e-4)
    panel = sweep.plot(results).axes[0]
    joined = [x for x in panel.lines if x.get_ls() != "None" and np.isfinite(x.get_ydata()).any()]
    assert len(joined) == 2
    assert "with Relay-to-satellite SNR (linear) from 10 to 40" in " ".join(
        panel.get_xlabel().split()
    )


@pytest.mark.slow
def test_groups_are_chosen_for_the_antennas():
    means = 10 ** np.array([4, 3.7, 3.4, 3, 2, 1])
    results = run(outages(means, 5000, parameters={"num_scheduled": 3, "relay_antennas": 2}))
    assert results.outage.item() == pytest.approx(1.9e-4, rel=0.05)


@pytest.mark.slow
def test_a_simulated_outage_waits_for_its_events():
    link = {"relay_power_db": 50, "shadowing": "average"}
    parameters = link | {"rate": 0.2, "decoding": "strongest_first", "fades_per_trial": 1000}
    stop = {"relative": 0.05, "metrics": ["outage"], "min_trials": 2}
    results = run(outages([4000, 2000], 10**6, parameters=parameters, stop=stop)).squeeze()
    assert results.stopped_by == "precision"
    assert results.outage * results.trials * 1000 > (1.96 / 0.05) ** 2
    assert results.outage_high > 1.1e-4


def test_a_histogram_of_an_estimators_noise_is_refused_and_nothing_is_lost(tmp_path):
    histograms = {"outage": {"start": 0, "stop": 1}}
    scenario = outages([9, 3], parameters={"user_nakagami_m": 2.001}, histograms=histograms)
    (tmp_path / "results.csv").write_text("kept")
    with pytest.raises(ValueError, match="histogram would show the noise"):
        sweep.run(scenario, out=tmp_path, overwrite=True)
    assert (tmp_path / "results.csv").read_text() == "kept"


@pytest.mark.slow
@pytest.mark.parametrize("law", [{"user_rician_k": 5}, {"user_nakagami_m": 2}])
def test_no_point_depends_on_another(law):
    alone, among = (
        run(outages([30, 9, 4], parameters=law | {"num_scheduled": counts, "fades_per_trial": 3}))
        for counts in ([2], [2, 3])
    )
    xr.testing.assert_allclose(alone, among.sel(num_scheduled=[2]), rtol=1e-5)


@pytest.mark.slow
def test_schedules_that_fill_the_link_tie_by_their_sum_rate_at_the_relay():
    parameters = {"num_users": 4, "num_scheduled": 2, "rate": 0.8, "mean_snr": 20}
    parameters |= {"margin_db": 1, "relay_snr": 15}
    keys = {"schedulers": ["optimal", "exhaustive"], "rate_weights": WEIGHTS}
    scenario = Scenario(parameters=parameters, **keys)
    results, targets = run(scenario), 0.8 * np.array(WEIGHTS)
    snr = sweep.replay(scenario, range(scenario.trials)).draws["snr"]
    first, last = np.array(list(itertools.permutations(range(4), 2))).T
    needed = (2**targets - 1) * 10**0.1
    fits = (snr[:, first] >= needed[first] * (1 + snr[:, last])) & (snr[:, last] >= needed[last])
    best = np.where(fits, snr[:, first] + snr[:, last], 0).argmax(1)
    goodput = (targets[first] + targets[last])[best] * fits.any(1)
    np.testing.assert_allclose(results.goodput, goodput.mean(), atol=0.001)
    assert results.proven[0] == 1


@pytest.mark.slow
def test_a_selector_can_ask_for_the_system():
    def mine(mean_snr, rate, num_scheduled, system):
        return system.select(num_scheduled)

    parameters = {"num_groups": 5, "max_mean_snr": 99, "num_scheduled": 2, "rate": 1}
    parameters |= {"decoding": "orthogonal", "user_nakagami_m": 2}
    keys = {"study": "outage", "trials": 50, "schedulers": ["select", mine]}
    ours, theirs = run(Scenario(parameters=parameters, rate_weights=[1, 2, 3, 4, 5], **keys)).outage
    assert theirs == pytest.approx(ours.item(), rel=1e-6)


def test_a_study_can_ask_for_the_system():
    def trial(key, system, last: int):
        order = jnp.array([0, last])
        return {
            "exact": system.outage(order),
            "lost": system.decode(system.sample(key), order).outage,
        }

    parameters = {"num_users": 3, "mean_snr_db": 20, "rate": 1, "residual": [0, 0.2], "last": 2}
    results = run(Scenario(study=Study(trial), user_gains_db=[0, 0, -9], parameters=parameters))
    assert results.exact[0] < 0.5 * results.exact[1]
    assert (abs(results.lost - results.exact) < 4 * results.lost_stderr).all()
    assert results.residual.attrs["long_name"] == "Residual interference ε"
    with pytest.raises(ValueError, match="residual must be from 0 to 1"):
        Scenario(study=Study(trial), parameters=parameters | {"residual": 2})


def test_a_trial_gets_a_systems_parameter_under_the_scenarios_name():
    parameters = {"num_users": 2, "mean_snr_db": 20, "rate": 1}
    in_db = Study(lambda key, system, mean_snr_db: {"x": mean_snr_db})
    assert run(Scenario(study=in_db, trials=2, parameters=parameters)).x == 20
    linear = Study(lambda key, system, mean_snr: {"x": mean_snr})
    with pytest.raises(ValueError, match="gives mean_snr_db, take that and convert it"):
        run(Scenario(study=linear, trials=2, parameters=parameters))


def test_a_parameter_named_system_stays_the_users():
    def mine(snr, rate, system):
        return system + 0 * snr[0]

    study = Study(lambda key, system: {"x": system})
    assert run(Scenario(study=study, trials=2, parameters={"system": 3})).x == 3
    parameters = {"num_users": 2, "rate": 1, "mean_snr": 9, "system": 3}
    assert run(Scenario(trials=2, schedulers=[mine], parameters=parameters)).sum_rate == 3
