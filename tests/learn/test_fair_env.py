import itertools
import math

import jax
import numpy as np
import pytest

from hstc_jax import learn
from tests.oracles import schedules as oracle

KEY = jax.random.key(0)
MEANS = [100.0, 30, 10, 3, 1]


def rates_of(snr, order):
    rates = np.zeros(len(snr))
    for k, user in enumerate(order):
        rates[user] = math.log2(1 + snr[user] / (1 + snr[list(order[k + 1 :])].sum()))
    return rates


def test_random_play_against_a_plain_account():
    env, rng = learn.FairEnv(MEANS, 0.5, num_slots=40), np.random.default_rng(0)
    (obs, state), order, throughput, earned = env.reset(KEY), [], np.zeros(5), 0
    for key in jax.random.split(KEY, 300):
        snr = np.asarray(obs.snr, float)
        fits = [
            (not order or snr[user] < snr[order[-1]]) and oracle.decodable(snr[[*order, user]], 0.5)
            for user in range(5)
        ]
        assert obs.action_mask.tolist() == [*fits, True]
        action = rng.choice([*np.flatnonzero(fits), 5] * 3 + [7])
        obs, state, reward, terminated, _, info = env.step(key, state, action)
        assert info["invalid_action"] == (action == 7)
        earned += float(reward)
        if action < 5:
            order.append(action)
        else:
            throughput, order = throughput + rates_of(snr, order) / 40, []
        if terminated:
            break
    assert obs.slot == 40
    np.testing.assert_allclose(obs.throughput, throughput, rtol=1e-5)
    assert earned == pytest.approx(np.log1p(throughput / 0.01).sum(), rel=1e-5)
    obs, _, reward, terminated, *_ = env.step(KEY, state, 5)
    assert (obs.slot, reward, terminated) == (40, 0, True)


def test_fading_is_rayleigh_with_the_stated_correlation():
    env = learn.FairEnv(MEANS, 0.5, correlation=0.8)

    def two_slots(keys):
        obs, state = env.reset(keys[0])
        return obs.snr, env.step(keys[1], state, 5)[0].snr

    first, second = jax.vmap(two_slots)(jax.random.split(KEY, (20_000, 2)))
    np.testing.assert_allclose([second.mean(0), second.std(0)], [MEANS, MEANS], rtol=0.04)
    assert np.corrcoef(first[:, 0], second[:, 0])[0, 1] == pytest.approx(0.8**2, abs=0.02)


def test_an_infeasible_set_earns_nothing():
    env = learn.FairEnv(MEANS, 5.0)
    obs, _, reward, _, _, info = env.step_slot(KEY, env.reset(KEY)[1], [True] * 5)
    assert (obs.slot, reward, info["invalid_action"]) == (1, 0, True)


@pytest.mark.slow
def test_baselines_against_enumeration():
    env, excess = learn.FairEnv(MEANS, 0.5, num_slots=30), []
    obs, state = env.reset(KEY)
    baselines = (learn.greedy_fair, learn.single_user_fair, learn.round_robin, learn.sum_rate_first)
    choose = jax.jit(lambda obs: [baseline(env, obs) for baseline in baselines])
    for slot, key in enumerate(jax.random.split(KEY, 30)):
        snr, held = np.asarray(obs.snr, float), 0.01 + np.asarray(obs.throughput)
        subsets = (
            s for k in range(6) for s in itertools.combinations(np.argsort(-snr).tolist(), k)
        )
        rewards = {
            frozenset(order): np.log1p(rates_of(snr, order) / 30 / held).sum()
            for order in subsets
            if oracle.decodable(snr[list(order)], 0.5)
        }
        masks = choose(obs)
        greedy, single, turn, gius = (frozenset(np.flatnonzero(mask).tolist()) for mask in masks)
        excess.append(1 - rewards[greedy] / max(rewards.values()))
        assert single == max((users for users in rewards if len(users) == 1), key=rewards.get)
        assert turn == {next(u % 5 for u in range(slot, slot + 5) if frozenset([u % 5]) in rewards)}
        assert len(gius) == max(map(len, rewards))
        obs, state, *_ = env.step_slot(key, state, masks[0])
    assert np.mean(excess) < 0.005
    fair, unfair = (env.utility(env.evaluate(KEY, baseline)) for baseline in baselines[:2])
    assert fair > unfair
