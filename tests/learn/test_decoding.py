import collections
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

from hstc_jax import csi, learn, sweep
from tests.learn.test_slot_env import feasible_orders
from tests.oracles import outage as outage_oracle
from tests.oracles import schedules as oracle

KEY = jax.random.key(0)
SNR = np.random.default_rng(0).exponential(20, (100, 8)).astype(np.float32)


@pytest.mark.slow
def test_any_scores_give_a_feasible_schedule_and_the_right_ones_any_schedule():
    rng = np.random.default_rng(1)
    wild = rng.choice([-np.inf, -1e30, 0, 1, 1e30, np.inf], SNR.shape)
    for row, order in zip(
        SNR, np.asarray(learn.greedy_schedule(wild, SNR, 0.7).order), strict=True
    ):
        assert tuple(order[order >= 0]) in feasible_orders(row.tolist(), 0.7, math.inf)
    labels = learn.sum_rate_labels(KEY, 100, 8, 0.7, 20.0)
    found = learn.greedy_schedule(labels.mask, labels.inputs, 0.7)
    np.testing.assert_array_equal(found.order, labels.order)
    best = [
        max(map(oracle.sum_rate, oracle.largest_feasible(row, 0.7)))
        for row in np.asarray(labels.inputs)
    ]
    np.testing.assert_allclose([found.sum_rate, labels.value], [best, best], rtol=1e-6)
    np.testing.assert_array_equal(
        learn.greedy_schedule(0 * SNR, SNR, 0.7).order, csi.gius(SNR, 0.7).order
    )


@pytest.mark.slow
def test_samples_follow_their_log_probabilities():
    snr, scores = [30.0, 24, 15, 9, 3, 1.5], np.float32([0.2, 1, -0.5, 0.4, 0, 0.3])
    options = {"temperature": 0.7, "num_scheduled": 3}
    orders = [
        order
        for order in itertools.combinations(range(6), 3)
        if oracle.decodable([snr[i] for i in order], 1)
    ]
    chances = np.exp(learn.log_probability(scores, snr, 1, np.array(orders), **options))
    assert chances.sum() == pytest.approx(1)
    drawn, logs = learn.sample_schedule(KEY, np.tile(scores, (20_000, 1)), snr, 1, **options)
    rows = [tuple(row) for row in drawn.order[:, :3].tolist()]
    counts = collections.Counter(rows)
    assert (
        stats.chisquare(
            [counts[order] for order in orders],
            20_000 * chances / chances.sum(dtype=float),
            sum_check=False,
        ).pvalue
        > 0.001
    )
    np.testing.assert_allclose(
        np.exp(logs), [chances[orders.index(row)] for row in rows], rtol=1e-5
    )
    impossible = np.array([[0, 1, 2], [1, 0, 5], [0, -1, -1]])
    assert np.all(learn.log_probability(scores, snr, 1, impossible, **options) == -np.inf)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_gradients_reach_a_policys_parameters():
    snr = SNR[:3].astype(float)
    snr[2] = 0.1  # nobody is servable

    def outputs(weight):
        def policy(obs):
            return weight * jnp.log(obs.snr / obs.budget) ** 2

        soft = learn.soft_schedule(policy, snr, 0.7)
        return learn.sample_schedule(KEY, policy, snr, 0.7)[1], soft.sum_rate, soft.membership

    check_grads(jax.jit(outputs), (jnp.array(0.3),), 1, ["rev"])


@pytest.mark.slow
def test_the_relaxation_cools_to_greedy_and_its_gradient_finds_what_gius_misses():
    snr = np.float32([17, 10, 9, 7, 5])
    soft = learn.soft_schedule(np.log(snr), snr, 1, temperature=[1e-3, 1, 100])
    np.testing.assert_allclose(soft.membership[0], [1, 1, 0, 0, 1], atol=1e-6)
    np.testing.assert_allclose(soft.membership.sum(1), 3, rtol=1e-6)
    assert soft.sum_rate[0] == pytest.approx(math.log2(33))
    ascent = jax.jit(
        lambda s: s + 30 * jax.grad(lambda s: learn.soft_schedule(s, snr, 1).sum_rate)(s)
    )
    scores = functools.reduce(lambda s, _: ascent(s), range(30), np.log(snr))
    assert learn.greedy_schedule(scores, snr, 1).order.tolist() == [0, 2, 3, -1, -1]


@pytest.mark.slow
def test_a_policy_runs_in_a_sweep():
    parameters = {"num_users": 6, "rate": [0.5, 1], "mean_snr": 20, "relay_snr": 60}
    own = {"policy": functools.partial(learn.greedy_schedule, lambda obs: obs.snr)}
    scenario = sweep.Scenario(trials=200, schedulers=["gius"], parameters=parameters)
    rates = sweep.run(scenario, schedulers=own, block_size=50).sum_rate.values
    np.testing.assert_allclose(rates[:, 1], rates[:, 0], rtol=1e-6)


@pytest.mark.slow
def test_outage_labels_are_optimal():
    labels = learn.outage_labels(KEY, 5, 7, 0.1, 3, 200.0)
    least = [outage_oracle.least_outage(row, 0.1, 3) for row in np.asarray(labels.inputs)]
    np.testing.assert_allclose(labels.value, least, rtol=1e-5)
    np.testing.assert_array_equal(np.nonzero(labels.mask)[1], np.sort(labels.order).ravel())


def test_a_nan_score_is_refused_or_spoils_its_own_draw():
    scores = np.ones((2, 8), np.float32) * [[1], [np.nan]]
    with pytest.raises(ValueError, match=r"scores\[1, 0\] is nan"):
        learn.greedy_schedule(scores, SNR[:2], 0.7)
    found = jax.jit(learn.greedy_schedule)(scores, SNR[:2], 0.7)
    assert np.isnan(found.sum_rate).tolist() == (found.num_scheduled == 0).tolist() == [False, True]
