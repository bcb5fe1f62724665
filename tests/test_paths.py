"""Several relays and satellites, against trying every path and every set of groups."""

import itertools

import numpy as np
import pytest

from hstc_jax import cdi, csi, mimo
from tests.oracles import antennas as antenna_oracle
from tests.oracles import outage as oracle

RNG = np.random.default_rng(0)
SNR, LINKS = RNG.exponential(20, (200, 3, 5)), RNG.exponential(40, (200, 3, 2))
VISIBLE = RNG.random((200, 3, 2)) < 0.5
H = antenna_oracle.channels(0, 200, 3, 5, 2)


@pytest.mark.parametrize(
    ("users", "scheduler"),
    [(SNR, csi.gius), pytest.param(H, mimo.exhaustive, marks=pytest.mark.slow)],
)
def test_the_best_path_is_the_best_of_all_that_are_visible(users, scheduler):
    links = np.where(VISIBLE, LINKS, np.nan)
    found = csi.best_path(users, 1.0, links, visible=VISIBLE, scheduler=scheduler)
    each = [
        scheduler(users, np.ones((1,)), relay_snr=x) for x in np.moveaxis(LINKS * VISIBLE, -1, 0)
    ]
    merit = np.stack(
        [1000 * np.asarray(x.num_scheduled) + np.float64(x.sum_rate) for x in each], -1
    )
    np.testing.assert_allclose(1000 * found.num_scheduled + found.sum_rate, merit.max((1, 2)), 1e-6)

    (served,) = np.nonzero(found.num_scheduled)
    relay, satellite = np.asarray(found.relay), np.asarray(found.satellite)
    path = served, relay[served], satellite[served]
    np.testing.assert_array_equal(merit[path], merit.max((1, 2))[served])
    np.testing.assert_array_equal(found.order[served], np.stack([x.order for x in each], 2)[path])
    assert 0 < (relay == -1).sum() == (satellite == -1).sum() == 200 - len(served)


def test_one_path_is_csi_and_cdi():
    found, alone = (
        csi.best_path(SNR[:, :1], 1.0, LINKS[:, :1, :1]),
        csi.gius(SNR[:, 0], 1.0, relay_snr=LINKS[:, 0, 0]),
    )
    np.testing.assert_array_equal(found.order, alone.order)
    np.testing.assert_array_equal(found.sum_rate, alone.sum_rate)
    chosen, alone = cdi.select_for_paths(SNR[0, :1], 0.1, 2, [[0.0]]), cdi.select(SNR[0, 0], 0.1, 2)
    assert (chosen.order[0].tolist(), chosen.outage) == (alone.order.tolist(), alone.outage)


def test_the_outage_against_simulation_and_for_rare_events():
    first, second = np.array([0.3, 0.1]), np.array([[0.2, 0.5, np.nan], [0.6, 0.4, 0.7]])
    visible = np.array([[True, True, False], [False, True, True]])
    rng = np.random.default_rng(1)
    works = (
        (rng.random((10**6, 2, 3)) > second)
        & visible
        & (rng.random((10**6, 2, 1)) > first[:, None])
    )
    found = cdi.best_path_outage(first, second, visible=visible)
    assert found == pytest.approx(1 - works.any((1, 2)).mean(), abs=1.5e-3)
    rare = cdi.best_path_outage([1e-10, 1e-10], np.full((2, 3), 1e-3))
    assert rare == pytest.approx(1.1e-9**2, rel=1e-5, abs=0)
    assert cdi.best_path_outage(first, second, visible=[False] * 3) == 1


@pytest.mark.slow
def test_the_choice_of_groups_against_every_set():
    means, second = np.random.default_rng(2).uniform(1, 200, (40, 2, 7)), [[0.01, 0.3], [0.2, 0.1]]
    found = cdi.select_for_paths(means, 0.1, 3, second)

    def outage(in_order):
        first = np.array([float(oracle.outage(x, 0.1)) for x in in_order])
        return (1 - (1 - first) * (1 - np.prod(second, -1))).prod()

    sets = list(itertools.combinations(range(7), 3))
    best = np.array([min(outage(-np.sort(-draw[:, x])) for x in sets) for draw in means])
    order = np.asarray(found.order)
    np.testing.assert_array_equal(*np.sort(order).swapaxes(0, 1))
    np.testing.assert_allclose(found.outage, list(map(outage, found.take(means))), rtol=1e-5)
    assert (found.outage / best).mean() < 1.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: csi.best_path(SNR[0, 0], 1, LINKS[0]), "an axis of relays"),
        (lambda: csi.best_path(SNR[0, :2], 1, LINKS[0]), r"\(2, 5\) and \(3, 2\)"),
        (lambda: csi.best_path(H[0], 1, LINKS[0]), "channel vectors go to mimo"),
        (lambda: csi.best_path(SNR[0], 1, -LINKS[0]), "relay_snr must be"),
        (lambda: csi.best_path(SNR[0], 1, LINKS[0], visible=[1, 0]), "visible must hold booleans"),
        (lambda: cdi.best_path_outage([0.1, 0.2], [0.1, 0.2]), "needs the 2 relays and then"),
        (lambda: cdi.best_path_outage([0.1], [[2.0]]), "second_hop must be from 0 to 1"),
        (lambda: cdi.best_path_outage([0.1], [[0.1]], visible=[True] * 2), "visible has shape"),
        (lambda: cdi.select_for_paths([9, 5], 1, 1, [[0.1]]), "needs the relays and then"),
        (lambda: cdi.select_for_paths([[9, 5]], 1, 3, [[0.1]]), "num_scheduled"),
    ],
)
def test_bad_paths_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
