import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

from hstc_jax import csi, learn
from tests.oracles import schedules as oracle

KEY = jax.random.key(0)


def feasible_orders(snr, rate, relay_snr):
    count = len(oracle.largest_feasible(snr, rate, relay_snr)[0])
    ranked = sorted(range(len(snr)), key=lambda user: (-snr[user], user))
    orders = itertools.combinations(ranked, count)
    return [order for order in orders if oracle.decodable([snr[user] for user in order], rate)]


@given(
    snr=st.lists(st.integers(0, 6) | st.integers(0, 60), min_size=7, max_size=7),
    rate=st.sampled_from([0.25, 0.5, 1.0, 2.0]),
    relay_snr=st.sampled_from([math.inf, 7.0]),
    choices=st.randoms(use_true_random=False),
)
def test_the_mask_equals_enumeration(snr, rate, relay_snr, choices):
    env = learn.SlotEnv(7, rate, 20.0, relay_snr=relay_snr)
    orders, (obs, state), earned = feasible_orders(snr, rate, relay_snr), env.reset(KEY, snr), 0
    for step in range(len(orders[0])):
        allowed = sorted({order[step] for order in orders})
        assert np.flatnonzero(obs.action_mask).tolist() == allowed
        action = choices.choice(allowed)
        orders = [order for order in orders if order[step] == action]
        obs, state, reward, terminated, truncated, _ = env.step(KEY, state, action)
        earned += float(reward)
        assert (terminated, truncated) == (step == len(orders[0]) - 1, False)
    assert not np.any(obs.action_mask)
    assert earned == pytest.approx(oracle.sum_rate([snr[user] for user in orders[0]], relay_snr))


@pytest.mark.optimised
@pytest.mark.slow
def test_100_000_episodes_of_random_masked_play_break_no_target():
    def episode(key, rate):
        env = learn.SlotEnv(12, rate, jnp.geomspace(1, 1e5, 12))

        def act(carry, key):
            obs, state = carry
            action = jax.random.categorical(key, jnp.where(obs.action_mask, 0, -jnp.inf))
            obs, state, reward, *_, info = env.step(key, state, action)
            return (obs, state), (reward, info["invalid_action"])

        keys = jax.random.split(key, 13)
        (obs, _), (rewards, invalid) = jax.lax.scan(act, env.reset(keys[0]), keys[1:])
        return obs.snr, obs.scheduled, rewards.sum(), invalid.any()

    rate = np.random.default_rng(0).choice([0.3, 0.9, 2.0], 100_000).astype(np.float32)
    snr, scheduled, earned, invalid = jax.jit(jax.vmap(episode))(
        jax.random.split(KEY, len(rate)), rate
    )
    taken = np.sort(np.where(scheduled, np.asarray(snr, float), 0))
    sinr = taken / (1 + taken.cumsum(1) - taken) / np.expm1(rate * np.log(2))[:, None]
    assert not invalid.any()
    assert sinr[taken > 0].min() >= 1 - 1e-5
    np.testing.assert_array_equal(scheduled.sum(1), csi.max_scheduled(snr, rate))
    np.testing.assert_allclose(earned, np.log2(1 + taken.sum(1)), rtol=1e-5)


@pytest.mark.parametrize("action", [0, 4, -1, 99])
def test_a_masked_out_action_ends_the_episode(action):
    env = learn.SlotEnv(5, 1.0, 20.0)
    state = env.step(KEY, env.reset(KEY, [17, 10, 9, 7, 5])[1], 0)[1]
    obs, state, reward, terminated, _, info = env.step(KEY, state, action)
    assert (reward, terminated, info["invalid_action"]) == (0, True, True)
    assert obs.scheduled.tolist() == [True, False, False, False, False]
    _, _, reward, terminated, _, info = env.step(KEY, state, 1)
    assert (reward, terminated, info["invalid_action"]) == (0, True, False)


def test_nobody_servable_and_auto_reset():
    env = learn.SlotEnv(5, 1.0, 1e4, auto_reset=True)
    obs, state = env.reset(KEY, [0.1] * 5)
    assert not obs.action_mask.any()
    obs, _, reward, terminated, _, info = env.step(KEY, state, 0)
    assert (reward, terminated, info["invalid_action"]) == (0, True, False)
    assert obs.action_mask.any()


@pytest.mark.parametrize(
    "make",
    [
        lambda: learn.SlotEnv(5, 1.0, 20.0),
        lambda: learn.StaleEnv(2, 0.1, 20.0, 0.99),
        lambda: learn.FairEnv([50, 5, 2], 0.5, num_slots=4),
    ],
)
def test_gymnasiums_checker_and_masked_play(make):
    env = make().to_gymnasium()
    check_env(env, skip_render_check=True)
    (_, info), terminated, earned = env.reset(seed=1), False, 0
    while not terminated:
        assert env.action_masks().tolist() == info["action_mask"].tolist()
        obs, reward, terminated, _, info = env.step(info["action_mask"].argmax())
        earned += reward
        assert obs in env.observation_space
        assert not info["invalid_action"]
    assert earned > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: learn.SlotEnv(3, 0, 20), "rate must be positive"),
        (lambda: learn.SlotEnv(3, [1, 2], 20), "use jax.vmap"),
        (lambda: learn.SlotEnv(3, 1, [1, 2]), "one number or 3"),
        (lambda: learn.SlotEnv(3, 1, 20).step(KEY, None, 0.5), "one integer"),
        (lambda: learn.FairEnv([1, 2], 1, correlation=2), "correlation must be from -1 to 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
