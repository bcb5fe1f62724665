"""Both studies with amplifying, interferers, a time share and several paths."""

import itertools

import numpy as np
import pytest

from hstc_jax import channel, csi, sweep
from hstc_jax.sweep import Scenario
from hstc_jax.system import AmplifyForward, BestPath, Interference, Relay, System, Users
from tests.oracles import systems as oracle
from tests.sweep.test_systems import assert_agrees, outages, run

MEANS, LINK = np.array([150.0, 40.0, 12.0]), {"relay_power": 300, "shadowing": "average"}
slow = pytest.mark.slow


@slow
def test_exact_outages_over_unlike_relays_and_each_users_curves():
    parameters = LINK | {"relaying": "amplify", "relay_inr": 2, "time_share": 0.5, "rate": 0.2}
    parameters |= {"user_power": [1, 3, 9], "report_users": True, "fades_per_trial": 100}
    gains = {"relay_gains_db": [0, -10], "link_gains_db": [-10, 0]}
    results = run(outages(MEANS, parameters=parameters, **gains))
    found = results.sel(user_power=3).squeeze()

    def path(first, second):
        link = AmplifyForward(channel.AVERAGE, 300 * second)
        relay = Relay(interference=Interference(2.0))
        return System(Users(3 * first * MEANS, 0.2), relay, link, time_share=0.5)

    net, orders = BestPath(path(1, 0.1), path(0.1, 1)), list(itertools.permutations(range(3), 2))
    each = net.outage(orders)
    best = orders[each.argmin()]
    assert found.closed_form == 1
    assert found.outage == pytest.approx(float(each.min()), rel=1e-4)
    one = net.paths[0]
    assert found.first_hop_outage == pytest.approx(float(one.replace(link=None).outage(best)), 1e-4)
    assert found.first_hop_outage + found.second_hop_outage == pytest.approx(
        float(one.outage(best)), 1e-4
    )
    for user, outage in enumerate(net.user_outage(best).tolist()):
        assert found[f"user_{user}_outage"] == pytest.approx(outage, rel=1e-4)
        counted, error = (found[f"simulated_user_{user}_outage{x}"] for x in ("", "_stderr"))
        assert abs(counted - outage) <= 4 * error
        assert found[f"user_{user}_goodput"] == pytest.approx(
            0.2 * (1 - outage) * (user in best), 1e-4
        )

    figure = sweep.plot(results, metric="user_outage")
    (panel,) = figure.axes
    assert (panel.get_yscale(), panel.get_ylabel()) == ("log", "Each user's outage")
    drawn = [np.asarray(x.get_ydata(), float) for x in panel.lines if x.get_ls() != "None"]
    for user in best:
        assert any(np.array_equal(x, results[f"user_{user}_outage"].values.ravel()) for x in drawn)


@slow
def test_a_direct_link_and_an_axis_that_leaves_it_out():
    parameters = LINK | {"direct_snr": [0, 4], "user_power": 2, "satellite_inr": 0.5}
    parameters |= {"num_scheduled": 3, "decoding": "best_order", "fades_per_trial": 20}
    results = run(outages(MEANS, parameters=parameters)).squeeze()
    shared, rng = {"decoding": "best_order"}, np.random.default_rng(0)
    relayed = shared | {"link": ("average", 300), "link_interference": ([0.5], None)}
    direct = shared | {"fading": ("shadowed", 0.126, 10.1, 0.835), "interference": ([0.5], None)}
    lost = []
    for settings, means in ((relayed, 2 * MEANS), (direct, np.full(3, 8.0))):
        _, *fades = oracle.sample(rng, settings, means, 40_000)
        lost.append(~oracle.decode(settings, *fades, [0, 1, 2], means, np.full(3, 0.5))[1].all(1))
    assert_agrees(results.sel(direct_snr=0), "outage", lost[0])
    assert_agrees(results.sel(direct_snr=4), "outage", lost[0] & lost[1])


@slow
def test_the_papers_schedulers_take_a_time_share_interferers_and_a_direct_link():
    def mine(snr, rate, system, fades):
        return system.schedule(fades)

    parameters = LINK | {"num_users": 4, "mean_snr": 30, "rate": 0.4, "time_share": 0.5}
    parameters |= {"relay_inr": 1, "relay_interferers": 2, "link_distortion": 0.02, "direct_snr": 9}
    assert Scenario(parameters=parameters).schedulers == ("gius", "lbus")
    names = ["gius", "system.schedule", mine, "upper_bound", "tdma"]
    again = sweep.replay(Scenario(parameters=parameters, schedulers=names), range(300))
    draws, found = again.draws, again.metrics
    assert draws["relay_snr"].max() < 1 / 0.02
    heard = draws["snr"] / (1 + draws["interference"].sum(1, keepdims=True))
    snr, link = (
        np.stack([heard, draws["snr_of_path_1"]], 1),
        np.full((300, 2, 1), np.inf, np.float32),
    )
    link[:, 0, 0] = draws["relay_snr"]
    expected = csi.best_path(snr, 0.8, link)
    assert 0.05 < expected.relay.mean() < 0.95
    for name in ("gius", "system.schedule", "mine"):
        np.testing.assert_allclose(found[name]["sum_rate"], expected.sum_rate / 2, 1e-5)
    assert (found["upper_bound"]["sum_rate"] >= expected.sum_rate / 2 - 1e-5).all()
    turns = np.log2(1 + np.minimum(snr, link)).mean(2).max(1) / 2
    np.testing.assert_allclose(found["tdma"]["sum_rate"], turns, 1e-5)


def test_a_schedulers_argument_named_like_a_parameter_gets_it_and_so_does_the_system():
    def mine(snr, rate, time_share):
        return time_share + 0 * snr[0]

    parameters = {"num_users": 2, "rate": 1, "mean_snr": 9, "time_share": [0.25, 0.5]}
    results = run(Scenario(trials=50, schedulers=["tdma", mine], parameters=parameters)).sum_rate
    np.testing.assert_allclose(results[:, 1], [0.25, 0.5], 1e-6)
    assert results[1, 0] == pytest.approx(2 * results[0, 0].item(), rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "parameters", "message"),
    [
        ({}, {"time_share": 1.2}, "time_share must be above 0, and 1 at most"),
        ({}, {"relaying": "amplify"}, "relaying needs a link"),
        ({}, {"relaying": "amplify", "relay_snr": [0, 9]}, "relay_snr must be positive for an amp"),
        ({}, {"relay_interferers": 2}, "relay_interferers needs relay_inr"),
        ({}, {"interferer_nakagami_m": 2}, "interferer_nakagami_m needs interferers"),
        ({}, {"relay_inr": -3}, "relay_inr_db is in dB"),
        ({}, {"decoding": "joint", "num_blocks": 2, "num_users": 13}, "12 at most, not 13"),
        ({"relay_gains_db": [0, 1], "link_gains_db": [0]}, LINK, "the same number of relays"),
        ({"schedulers": ["gius"]}, LINK | {"relaying": "fixed_gain"}, "take an amplifying relay"),
    ],
)
def test_a_meaningless_scenario_is_refused(keys, parameters, message):
    with pytest.raises(ValueError, match=message):
        Scenario(parameters={"num_users": 2, "rate": 1, "mean_snr": 9} | parameters, **keys)
