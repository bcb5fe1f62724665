import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from hstc_jax import channel, csi

SCHEDULERS = [csi.gius, csi.lbus, csi.optimal, csi.exhaustive]
# LBUS reaches its batch by the same code as GIUS, and each case costs several compilations.
gius_then_the_others = pytest.mark.parametrize(
    "scheduler", [csi.gius, *(pytest.param(s, marks=pytest.mark.slow) for s in SCHEDULERS[2:])]
)
every_scheduler = pytest.mark.parametrize("scheduler", SCHEDULERS)


def draws(shape, seed=0):
    return np.random.default_rng(seed).exponential(20, shape).astype(np.float32)


@pytest.mark.parametrize(
    ("snr", "greedy", "lower_bound", "best"),
    [
        ([30, 24, 15, 3, 1.5], [0, 1, 3, 4, -1], [0, 2, 3, 4, -1], [0, 1, 3, 4, -1]),
        ([17, 10, 9, 7, 5], [0, 1, 4, -1, -1], [0, 2, 3, -1, -1], [0, 2, 3, -1, -1]),
        ([13, 7, 2, 1.5, 0.5], [0, 1, 2, -1, -1], [0, 1, 2, -1, -1], [0, 1, 2, -1, -1]),
        ([13, 12, 7, 3], [0, 2, 3, -1], [0, 2, 3, -1], [0, 2, 3, -1]),
    ],
)
def test_worked_examples(snr, greedy, lower_bound, best):
    found = [scheduler(snr, 1).order.tolist() for scheduler in SCHEDULERS]
    assert found == [greedy, lower_bound, best, best]


def test_fewer_users_can_carry_more():
    assert csi.optimal([13, 12, 7, 3], 1, num_scheduled=2).sum_rate == pytest.approx(math.log2(26))


def test_feasibility_test():
    counts = np.arange(6)
    assert csi.is_feasible([13, 12, 7, 3], 1, counts).tolist() == [True] * 4 + [False] * 2
    assert (
        csi.is_feasible([13, 12, 7, 3], 1, counts, relay_snr=3).tolist() == [True] * 3 + [False] * 3
    )


def test_bounds_equal_the_sums_printed_in_theorem_1():
    g = 2**0.8 - 1
    bounds = csi.bounds([30, 24, 15, 3, 1.5], 0.8, num_scheduled=4)
    printed = sum(30 / (1 + g) ** k for k in range(3)) + 30 / ((1 + g) ** 2 * g) - 1
    assert bounds.upper == pytest.approx(math.log2(1 + printed))
    assert bounds.lower == pytest.approx(math.log2(1 + 30 + 15 + 3 + 1.5))
    alone = csi.bounds([30, 0.1], 1)
    assert alone.lower == alone.upper == pytest.approx(math.log2(31))


def test_baselines():
    snr = [[15, 3, 0], [0.5, 0.2, 0], [0, 0, 0]]
    np.testing.assert_allclose(csi.opportunistic(snr, 1).sum_rate, [4, 0, 0], rtol=1e-6)
    assert csi.opportunistic(snr, 1, relay_snr=7).sum_rate[0] == pytest.approx(3)
    np.testing.assert_allclose(csi.tdma(snr), [3, math.log2(1.5 * 1.2) / 2, 0], rtol=1e-6)
    assert csi.tdma(snr, relay_snr=7)[0] == pytest.approx(2.5)


@every_scheduler
def test_equal_users_are_taken_by_index(scheduler):
    assert scheduler([2, 2, -0.0, 2, 2], 0.4).order.tolist() == [0, 1, 3, -1, -1]


@pytest.mark.parametrize(
    ("scheduler", "users"),
    [
        (csi.gius, 20),
        pytest.param(csi.lbus, 20, marks=pytest.mark.slow),
        pytest.param(csi.optimal, 12, marks=pytest.mark.slow),
        pytest.param(csi.exhaustive, 7, marks=pytest.mark.slow),
    ],
)
@pytest.mark.optimised
@pytest.mark.slow
def test_a_million_float32_schedules_hold_in_float64(scheduler, users):
    rng = np.random.default_rng(5)
    part = 250_000
    kinds = [
        rng.exponential(20, (2 * part, users)),
        10 ** rng.uniform(-2, 7, (part, users)),
        10 ** (rng.integers(-5, 25, (part, users)) / 10),
    ]
    snr = np.concatenate(kinds).astype(np.float32)
    rate = rng.choice([0.1, 0.4, 0.9, 1.0, 2.0, 5.0], len(snr)).astype(np.float32)
    schedule = scheduler(snr, rate)
    order, count = np.asarray(schedule.order), np.asarray(csi.max_scheduled(snr, rate))

    used = np.arange(users) < count[:, None]
    np.testing.assert_array_equal(order >= 0, used)
    ranked = np.sort(order, axis=1)
    assert not np.any((ranked[:, 1:] == ranked[:, :-1]) & (ranked[:, 1:] >= 0))
    taken = np.where(used, np.take_along_axis(snr, order, 1), 0).astype(np.float64)
    sinr = taken / (1 + np.cumsum(taken[:, ::-1], 1)[:, ::-1] - taken)
    target = np.expm1(rate.astype(np.float64) * math.log(2))
    assert np.min((sinr / target[:, None])[used]) >= 1 - 1e-5


@pytest.mark.slow
def test_the_optimum_is_proven_for_100_users():
    snr = draws((24, 100))
    best = csi.optimal(snr, 0.4)
    assert best.proven.all()
    assert np.all(best.sum_rate >= csi.gius(snr, 0.4).sum_rate)
    assert np.all(best.sum_rate <= csi.bounds(snr, 0.4).upper + 2e-6)


def test_a_spent_node_budget_is_reported_and_still_beats_gius():
    snr = draws((24, 100))
    greedy = csi.gius(snr, 0.4)
    np.testing.assert_array_equal(csi.optimal(snr, 0.4, max_nodes=0).order, greedy.order)
    cut_short = csi.optimal(snr, 0.4, max_nodes=30)
    assert not cut_short.proven.all()
    assert np.all(cut_short.sum_rate >= greedy.sum_rate)
    assert csi.optimal(snr, 0.4, max_nodes=30, tolerance=0.5).proven.all()


def test_exhaustive_refuses_too_many_subsets():
    with pytest.raises(ValueError, match=r"C\(40, \d+\).*max_subsets.*use optimal"):
        csi.exhaustive(draws(40), 0.4)
    traced = jax.jit(lambda snr: csi.exhaustive(snr, [0.4, 3.0]).sum_rate)(draws(40))
    assert np.isnan(traced[0])
    assert traced[1] == pytest.approx(float(csi.optimal(draws(40), 3.0).sum_rate))


@gius_then_the_others
def test_vmap_and_broadcasting_agree_with_single_draws(scheduler):
    snr, rates = draws((3, 6)), jnp.array([0.5, 1.5])
    batched = scheduler(snr, rates[:, None])
    mapped = jax.jit(jax.vmap(jax.vmap(scheduler, (0, None)), (None, 0)))(snr, rates)
    for i, j in np.ndindex(2, 3):
        single = scheduler(snr[j], rates[i])
        for result in (batched, mapped):
            np.testing.assert_array_equal(result.order[i, j], single.order)
            assert result.sum_rate[i, j] == pytest.approx(float(single.sum_rate), rel=1e-6)


def test_an_empty_batch():
    assert csi.gius(np.zeros((0, 4)), 1).order.shape == (0, 4)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_gradients_with_a_narrow_link_and_with_nobody_served():
    snr = jnp.array([[31.0, 24, 15, 3, 1.5], [18, 10, 9, 7, 5], [0.1, 0.2, 0.1, 0.3, 0.1]])
    relay_snr = jnp.array([1000.0, 20.0, 5.0])
    check_grads(lambda s, link: csi.gius(s, 1.0, relay_snr=link).sum_rate, (snr, relay_snr), 1)


@pytest.mark.usefixtures("float64")
def test_bounds_and_tdma_have_gradients():
    def values(snr, rate):
        bounds = csi.bounds(snr, rate)
        return bounds.lower, bounds.upper, csi.tdma(snr)

    check_grads(values, (jnp.array([31.0, 24, 15, 3, 1.5]), jnp.array(1.01)), 1)


def test_gradient_through_the_sampler_under_vmap():
    def mean_rate(mean_snr):
        snr = channel.sample_snr(jax.random.key(0), mean_snr, (2000, 1))
        return jax.vmap(lambda row: csi.gius(row, 1e-6).sum_rate)(snr).mean()

    slope = (mean_rate(20.1) - mean_rate(19.9)) / 0.2
    assert jax.jit(jax.grad(mean_rate))(20.0) == pytest.approx(float(slope), rel=1e-3)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_results_follow_the_dtype_of_snr(dtype):
    assert csi.gius(draws(5).astype(dtype), np.float64(1)).sum_rate.dtype == dtype


@every_scheduler
def test_a_bad_traced_value_spoils_its_own_draw_only(scheduler):
    snr = np.tile(np.float32([17, 10, 9, 7, 5]), (8, 1))
    snr[1:4, 2] = [np.nan, -1, np.inf]
    rate = np.float32([1, 1, 1, 1, 0, np.nan, 1, 1])
    relay_snr = np.float32([np.inf] * 6 + [-1, np.nan])
    result = jax.jit(lambda s, r, link: scheduler(s, r, relay_snr=link))(snr, rate, relay_snr)
    assert np.isnan(result.sum_rate).tolist() == [False] + [True] * 7
    assert result.num_scheduled.tolist() == [3] + [0] * 7


@pytest.mark.parametrize("function", [*SCHEDULERS, csi.bounds])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"snr": [1, math.nan]}, r"snr\[1\] is nan"),
        ({"snr": [[1, 2], [-3, 4]]}, r"from_db.*snr\[1, 0\] is -3"),
        ({"snr": [math.inf]}, r"snr must be finite"),
        ({"snr": [1e300]}, r"snr must be finite"),
        ({"snr": 3.0}, "last axis"),
        ({"snr": []}, "last axis"),
        ({"snr": [[1, 2], [3]]}, "different lengths"),
        ({"snr": ["a"]}, "real numbers"),
        ({"rate": 0}, "rate must be positive"),
        ({"snr": np.ones((2, 3)), "rate": np.ones(3)}, r"snr \(2,\), rate \(3,\)"),
        ({"relay_snr": -1}, "relay_snr must be 0 or more"),
        ({"num_scheduled": -1}, "num_scheduled must be 0 or more"),
        ({"num_scheduled": 1.5}, "whole number"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(**{"snr": [3, 1], "rate": 1, **arguments})
