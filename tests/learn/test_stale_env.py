import functools

import jax
import numpy as np
import pytest

from hstc_jax import learn
from tests.oracles import stale as oracle

KEY = jax.random.key(0)
MEANS = np.array([60.0, 30, 10, 5, 3])
SNR = [9, 17, 0, 9, 0.2]


def test_random_play_against_a_plain_account():
    env, rng, rewards = (
        learn.StaleEnv(5, 1.0, MEANS, 0.9, relay_snr=8.0),
        np.random.default_rng(0),
        [],
    )
    for key in jax.random.split(KEY, 60):
        (obs, state), order, ended = env.reset(key), [], False
        snr = np.asarray(obs.snr, float)
        while not ended:
            follows = [len(order) < 3 and x < snr[order].min(initial=np.inf) for x in snr]
            assert obs.action_mask.tolist() == [*follows, True]
            action = rng.choice([*np.flatnonzero(follows)] * 4 + [5, 7])
            obs, state, reward, ended, _, info = env.step(key, state, action)
            assert (ended, info["invalid_action"]) == (action >= 5, action == 7)
            if not ended:
                order.append(action)
                borne = min(snr[x] - snr[order[k + 1 :]].sum() for k, x in enumerate(order))
                assert (reward, obs.budget) == (0, pytest.approx(max(borne, 0), abs=1e-4))
        assert reward == oracle.goodput(order, np.asarray(info["snr"]), 1.0)
        assert np.flatnonzero(obs.scheduled).tolist() == sorted(order)
        again, _, more, ended, _, info = env.step(KEY, state, 0)
        assert (more, ended, info["invalid_action"]) == (0, True, False)
        jax.tree.map(np.testing.assert_array_equal, again, obs)
        rewards.append(float(reward))
    assert set(rewards) == {0, 1, 2, 3}


def test_ties_absent_users_and_sets_that_cannot_be_sent():
    env = learn.StaleEnv(5, 1.0, MEANS, 1.0, relay_snr=8.0)
    obs, state = env.reset(KEY, SNR)
    assert obs.action_mask.tolist() == [True, True, False, True, True, True]
    assert env.step(KEY, state, 3)[0].action_mask.tolist() == [False] * 4 + [True] * 2
    for users, expected in {
        (1, 1, 0, 0, 0): (2, False),
        (0, 1, 0, 0, 1): (1, False),
        (1, 1, 1, 0, 0): (0, True),
        (1, 1, 0, 1, 1): (0, True),
    }.items():
        _, _, reward, _, _, info = env.step_slot(KEY, state, np.array(users, bool))
        assert (reward, info["invalid_action"]) == expected


@pytest.mark.slow
def test_gius_and_its_best_margin_against_a_plain_simulation():
    env, keys = learn.StaleEnv(6, 0.9, 20.0, 0.95), jax.random.split(KEY, 20_000)
    play = jax.jit(
        lambda margin_db: jax.vmap(env.evaluate, (0, None))(
            keys, functools.partial(learn.sum_rate_first, margin_db=margin_db)
        )
    )
    margins, means = [0.0, 2.5, 6.0], []
    for margin_db in margins:
        plain = oracle.gius_goodputs(np.random.default_rng(0), 20_000, 6, 0.9, 20, 0.95, margin_db)
        assert play(margin_db).mean() == pytest.approx(plain.mean(), abs=4 * plain.std() / 100)
        means.append(plain.mean())
    assert np.argmax(means) == 1
    assert learn.best_margin_db(KEY, env, trials=1000, margins_db=margins) == 2.5
    assert learn.best_margin_db(KEY, env.replace(correlation=1.0), trials=1000) == 0


@pytest.mark.slow
def test_the_best_subset_against_a_plain_enumeration():
    rng, sets = np.random.default_rng(0), oracle.every_set(5)
    reports = rng.exponential(MEANS, (30, 5)) * (rng.random((30, 5)) > 0.1)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, None, 0))
    def best(correlation, relay_snr, snr):
        env = learn.StaleEnv(5, 0.6, MEANS, correlation, relay_snr=relay_snr)
        obs = env.reset(KEY, snr)[0]
        return learn.best_subset(KEY, env, obs), learn.sum_rate_first(env, obs)

    losses = []
    for snr, users in zip(reports, np.asarray(best(0.9, 3.0, reports)[0]), strict=True):
        order = np.argsort(-snr)
        h = np.broadcast_to(np.sqrt(snr[order]), (4000, 5))
        aged = np.abs(oracle.later(rng, h, MEANS[order], 0.9)) ** 2 * (h > 0)
        worth = oracle.decoded(aged[:, None] * sets, 2**0.6 - 1).mean(0) * (sets.sum(1) <= 3)
        losses.append(1 - worth[(sets == users[order]).all(1)].item() / worth.max())
        assert users.sum() <= 3
        assert not users[snr == 0].any()
    assert np.mean(losses) < 0.003
    np.testing.assert_array_equal(*(users.sum(1) for users in best(1.0, np.inf, reports)))


ENV = learn.StaleEnv(3, 1, 20, 0.9)
OBS = learn.StaleObservation(*map(jax.numpy.array, ([1.0], [True] * 2, [False], 2.0)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: learn.StaleEnv(3, 1, 20, [0.9] * 3), "correlation must be one number"),
        (lambda: ENV.step_slot(KEY, None, [0, 1, 2]), "users must be 3 booleans"),
        (lambda: learn.best_subset(KEY, ENV, OBS), "obs must be one StaleObservation"),
        (lambda: learn.best_subset(KEY, learn.StaleEnv(17, 1, 9, 1), OBS), "16 users at most"),
        (lambda: learn.best_margin_db(KEY, ENV, margins_db=[]), "one margin or more"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
