"""`rate_weights` with instantaneous CSI, against every subset in every order."""

import jax
import numpy as np
import pytest

from hstc_jax import csi, sic
from tests.imitation import pretending_to_be
from tests.oracles import schedules as oracle

RNG = np.random.default_rng(0)
DRAWS, USERS = 240, 7
# Half are whole numbers with whole targets, so that they tie and meet targets exactly.
SNR = np.concatenate(
    [RNG.exponential(20, (DRAWS // 2, USERS)), RNG.integers(0, 32, (DRAWS // 2, USERS))]
).astype(np.float32)
WEIGHTS = np.concatenate(
    [RNG.uniform(0.2, 2, (DRAWS // 2, USERS)), RNG.integers(1, 3, (DRAWS // 2, USERS))]
).astype(np.float32)
LINKS = np.resize(np.float32([np.inf, np.inf, 63, 15, 7, 3, 0.5, 0]), DRAWS)
ASKED = np.resize(np.int32([0, 1, 2, 3, 4]), DRAWS)


@pytest.fixture(scope="module")
def feasible():
    rows = zip(SNR.tolist(), WEIGHTS.tolist(), LINKS.tolist(), strict=True)
    return [oracle.orders_by_size(*row) for row in rows]


def check_against_enumeration(scheduler, feasible, asked=None):
    found = scheduler(SNR, 1.0, relay_snr=LINKS, rate_weights=WEIGHTS, num_scheduled=asked)
    found = jax.device_get(found)
    for row, by_size in enumerate(feasible):
        snr, weights = SNR[row].astype(float), WEIGHTS[row].astype(float)
        size = len(by_size) - 1 if asked is None else asked[row] * (asked[row] < len(by_size))
        order = tuple(found.order[row, :size].tolist())
        assert (found.num_scheduled[row], order in by_size[size]) == (size, True)
        assert found.order[row, size:].tolist() == [-1] * (USERS - size)
        assert np.flatnonzero(found.mask[row]).tolist() == sorted(order)
        rates = [oracle.sum_rate(snr[list(x)], LINKS[row]) for x in (order, *by_size[size])]
        assert found.sum_rate[row] == pytest.approx(rates[0], rel=1e-6)
        if scheduler is csi.gius:
            limit = snr / -np.expm1(-weights * np.log(2))
            limits = [
                sorted(limit[list(x)].round(6), reverse=True) for x in (order, *by_size[size])
            ]
            assert limits[0] == max(limits)
        else:
            assert rates[0] == pytest.approx(max(rates), rel=1e-6)
    assert np.all(getattr(found, "proven", True))
    return found


@pytest.mark.parametrize("scheduler", [csi.gius, csi.optimal, csi.exhaustive])
@pytest.mark.parametrize("asked", [None, pytest.param(ASKED, marks=pytest.mark.slow)])
def test_against_enumeration(scheduler, asked, feasible):
    check_against_enumeration(scheduler, feasible, asked)


@pytest.mark.slow
def test_the_accelerators_lanes_agree(feasible):
    with pretending_to_be("gpu"):
        check_against_enumeration(csi.optimal, feasible)


def test_the_largest_k_and_a_bad_traced_value(feasible):
    most = csi.max_scheduled(SNR, 1.0, relay_snr=LINKS, rate_weights=WEIGHTS)
    assert most.tolist() == [len(by_size) - 1 for by_size in feasible]
    assert set(most.tolist()) >= {0, 1, 2, 3, 4, 5}
    bad = WEIGHTS * np.float32(np.arange(DRAWS) != 1)[:, None]
    traced = jax.jit(lambda w: csi.max_scheduled(SNR, 1.0, relay_snr=LINKS, rate_weights=w))(bad)
    assert traced.tolist() == [most[0], -1, *most[2:].tolist()]


@pytest.mark.slow
def test_equal_weights_give_the_papers_schedules():
    snr = RNG.exponential(20, (300, 20)).astype(np.float32)
    links = np.resize(LINKS, 300)
    weighted = csi.gius(snr, 0.25, relay_snr=links, rate_weights=np.full(20, 2))
    np.testing.assert_array_equal(weighted.order, csi.gius(snr, 0.5, relay_snr=links).order)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_search_that_gives_up_is_feasible_and_not_proven():
    # Where the strongest users have the lowest targets, the link is a hard knapsack.
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.1, 1, (600, 40))
    snr = 2 ** (8 * (1 - weights)) * (1 + rng.exponential(0.1, weights.shape))
    given = {"relay_snr": 63.0, "rate_weights": weights}
    found, best = (csi.optimal(snr, 1.0, max_nodes=n, **given) for n in (0, 200_000))
    short = np.asarray(found.num_scheduled < best.num_scheduled)
    assert 0 < short.mean() < 0.05
    assert not found.proven[short].any()
    split = sic.power_split(found.take(snr), 1.0, relay_snr=63.0, rate_weights=found.take(weights))
    np.testing.assert_allclose(split.rate.sum(1), found.sum_rate, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: csi.gius([9, 5], 1, rate_weights=[1, 0]), r"positive.*rate_weights\[1\] is 0"),
        (lambda: csi.optimal([9, 5], 1, rate_weights=[1]), "a weight for each of the 2 users"),
        (lambda: csi.max_scheduled([9, 5], 1, rate_weights=2), "a weight for each of the 2 users"),
        (lambda: csi.gius(SNR, 1, rate_weights=WEIGHTS[:5]), r"broadcast.*rate_weights \(5,\)"),
        (lambda: csi.exhaustive([9] * 24, 1, rate_weights=[1] * 24), r"2\^24 subsets"),
        (lambda: csi.gius([9] * 2001, 1, rate_weights=[1] * 2001), "2,000 users at most"),
    ],
)
def test_bad_weights_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
