"""`schedule` and `select` optimise the system that they are given."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hstc_jax import sic
from hstc_jax.system import Relay, System, Users
from tests.oracles import systems as oracle
from tests.system import quality
from tests.system.assumptions import (
    MIXES,
    build,
    for_the_oracle,
    for_users,
    rate_for,
    settings_of,
    targets_of,
)

KEY, MEANS = jax.random.key(0), np.array([12.0, 150.0, 7.0, 40.0])
pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "name",
    [
        "weights+relays",
        "antennas+satellites",
        "weights+receiver+steady_link",
        "own_order",
        "antennas+interference+half_duplex",
        "weights+poor_link+half_duplex+direct",
        "weights+amplify+joint",
        *MIXES[:4],
    ],
)
def test_schedules_with_a_margin_against_plain_enumeration(name):
    settings = for_users(settings_of(name), len(MEANS))
    rate = rate_for(settings, MEANS, [1, 3, 0], outage=0.5)
    net, targets = build(settings, MEANS, rate), targets_of(settings, rate, len(MEANS))
    fades = net.sample(KEY, 150)
    reported, _, link = for_the_oracle(net, fades)
    count, best = oracle.best_schedule(settings, reported, link, MEANS, targets, 10**0.1)
    found = net.schedule(fades, margin_db=1, exhaustive=True)
    assert 1 < count.mean() < 4
    np.testing.assert_array_equal(found.num_scheduled, count)
    np.testing.assert_allclose(found.sum_rate, best, rtol=1e-3)


def test_so_many_users_or_nobody():
    net = System(Users(MEANS, 1.0), Relay(receiver=sic.Receiver(0.02)))
    fades = net.sample(KEY, 200)
    most, counts = net.schedule(fades).num_scheduled, np.arange(6)[:, None]
    found = net.schedule(fades, num_scheduled=counts)
    np.testing.assert_array_equal(found.num_scheduled, np.where(counts <= most[None], counts, 0))
    np.testing.assert_array_equal(net.decode(fades, found.order).delivered, found.mask)


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["receiver", "weights+antennas"])
def test_the_search_comes_close_to_enumeration(name):
    same, ratio, _ = quality.of_schedule(name, seed=1)
    assert same >= 0.95
    assert ratio >= 0.99


def test_a_link_that_limits_every_set_alike_does_not_hide_the_strong_users():
    """In equal turns the K strongest are the best K, so the most users follow from a sort."""
    net = build({"decoding": "orthogonal", "link": (None, 31.0)}, np.geomspace(5, 80, 8), 0.9)
    fades = net.sample(KEY, 300)
    counts, capacities = np.arange(1, 9), np.log2(1 - np.sort(-np.asarray(fades.users, float)))
    fits = (capacities / counts >= 0.9) & (0.9 * counts <= 5)
    np.testing.assert_array_equal(net.schedule(fades).num_scheduled, fits.sum(1))


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["weights+strongest_first", "weights+orthogonal+satellites"])
def test_select_against_a_plain_simulation_of_every_choice(name):
    settings, means = for_users(settings_of(name), 5), np.array([12.0, 150.0, 7.0, 40.0, 60.0])
    net, targets = build(settings, means, 0.9), targets_of(settings, 0.9, 5)
    _, *fades = oracle.sample(np.random.default_rng(0), settings, means, 40_000)
    outages = {
        x: 1 - oracle.decode(settings, *fades, x, means, targets)[1][:, x].all(1).mean()
        for x in itertools.combinations(range(5), 3)
    }
    for found in (net.select(3), net.select(3, exhaustive=True)):
        chosen = outages[tuple(sorted(found.order.tolist()))]
        assert chosen <= 1.05 * min(outages.values()) < np.median(list(outages.values()))
        assert found.outage == pytest.approx(chosen, abs=4 * (chosen / 4096) ** 0.5)


@pytest.mark.optimised
@pytest.mark.parametrize("antennas", [1, 2])
def test_groups_whose_outage_is_too_rare_to_be_seen_are_still_ranked(antennas):
    users = Users(10 ** np.array([3, 7.0, 6.7, 5]), np.array([0.5, 0.9, 1]))
    net = System(users, Relay(antennas=antennas, decoding="strongest_first"))
    assert np.sort(net.select(2).order).tolist() == [[1, 2]] * 3


@pytest.mark.optimised
@pytest.mark.parametrize(
    "changes",
    [
        {"num_blocks": 4},
        {"decoding": lambda snr, rate, user: -user * jnp.ones_like(snr)},
    ],
)
def test_an_outage_that_interference_rarely_causes_is_weighed_too(changes):
    """The strongest groups drown each other, but far less than once in the search's trials."""
    means, orders = np.geomspace(1e6, 30, 6), list(itertools.permutations(range(6), 3))
    net = System(Users(means, 1e-4 if "decoding" in changes else 0.02)).replace(**changes)
    if "decoding" in changes:  # which is the paper's, with the groups as they are numbered
        orders, judge = list(itertools.combinations(range(6), 3)), net.replace(decoding="in_order")
    else:
        judge = net
    outages = judge.estimate_outage(KEY, trials=4000, order=orders).estimate
    chosen = net.select(3).order.tolist()
    chosen = tuple(sorted(chosen) if "decoding" in changes else chosen)
    assert outages.min() < 1e-4
    assert outages[orders.index(chosen)] < 1.3 * outages.min() < 0.5 * outages[0]
