"""`Env`, against the NumPy oracle of every system."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hstc_jax import learn, sic
from hstc_jax.system import Fades, Relay, System, Users
from tests.oracles import systems as oracle
from tests.system.assumptions import build, for_the_oracle, for_users, settings_of, targets_of

KEY, MEANS, RATE = jax.random.key(0), np.array([60.0, 30.0, 12.0, 40.0]), 0.8


def _one(fades, index):
    return jax.tree.map(lambda x: x[index], fades)


def _plain(**options):
    return learn.Env(System(Users(np.full(4, 20.0), 1.0)), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["weights+ageing+antennas+receiver+blocks", "nakagami+satellites+relays+direct"]
)
def test_random_play_earns_what_the_oracle_delivers(name):
    settings, rng = for_users(settings_of(name), 4), np.random.default_rng(0)
    net, targets = build(settings, MEANS, RATE), targets_of(settings, RATE, 4)
    env, fades = learn.Env(net), net.sample(KEY, 20)
    reported, true, link = for_the_oracle(net, fades)
    start, shares = jax.jit(env.reset), []
    for slot in range(20):
        (obs, state), order, at = start(KEY, _one(fades, slot)), [], slice(slot, slot + 1)
        while obs.action_mask[:-1].any() and rng.random() < 0.85:
            for user in set(range(4)) - set(order):
                given = reported[at], link[at], [*order, user], MEANS, targets
                rates, delivered, _ = oracle.decode(settings, *given)
                assert_allclose(obs.rates[user], rates[0], 2e-4, 1e-5)
                fits = "ageing" in name or delivered[0, [*order, user]].all()
                assert obs.action_mask[user] == fits
            order.append(int(rng.choice(np.flatnonzero(obs.action_mask[:-1]))))
            obs, state, reward, ended, *_ = env.step(KEY, state, order[-1])
            assert (reward, ended, obs.place[order[-1]]) == (0, False, len(order))
        _, state, reward, ended, _, info = env.step(KEY, state, 4)
        expected = np.zeros(4, bool)
        if order:
            expected = oracle.decode(settings, true[at], link[at], order, MEANS, targets)[1][0]
            shares.append(expected.sum() / len(order))
        assert info["delivered"].tolist() == expected.tolist()
        assert (reward, ended) == (pytest.approx(targets[expected].sum()), True)
        assert env.step(KEY, state, 0)[2] == 0
    assert 0 < np.mean(shares) < 1 if "ageing" in name else min(shares) == 1


def test_a_masked_action_sends_the_slot_and_a_bad_set_sends_nobody():
    env = _plain()
    obs, state = env.reset(KEY, jnp.array([17.0, 10, 0, 0.5]))
    assert obs.action_mask.tolist() == [True, True, False, False, True]
    after = env.step(KEY, state, 0)[1]
    for action in (0, 2, -1, 5):
        *_, reward, ended, _, info = env.step(KEY, after, action)
        assert (reward, ended, info["invalid_action"]) == (1, True, True)
    send = jax.jit(env.step_slot)
    for order, earned, is_bad in ([0, 1], 2, False), ([1, 0], 0, False), ([0, 0], 0, True):
        *_, reward, _, _, info = send(KEY, state, jnp.array(order))
        assert (reward, info["invalid_action"]) == (earned, is_bad)
    assert send(KEY, state, jnp.array([0, 2]))[5]["invalid_action"]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="net must be a system"):
        learn.Env(5)
    with pytest.raises(ValueError, match=r"batch of shape \(2,\); use jax.vmap"):
        learn.Env(System(Users([9.0, 3.0], [1.0, 2.0])))
    with pytest.raises(ValueError, match="did you mean 'rate'"):
        _plain().replace(rates=1)
    with pytest.raises(ValueError, match="rate"):
        _plain().replace(rate=-1)
    with pytest.raises(ValueError, match="one slot's"):
        _plain().reset(KEY, np.ones((2, 4)))
    wide, obs = _plain().replace(mean_snr=np.full(20, 9.0)), _plain().reset(KEY)[0]
    with pytest.raises(ValueError, match="give max_users"):
        learn.best_subset(KEY, wide, obs)
    with pytest.raises(ValueError, match="one SystemObservation of 20 users"):
        learn.sum_rate_first(wide, obs)


@pytest.mark.slow
def test_the_observation_holds_the_angles_between_channels_and_not_the_future():
    relay = Relay(antennas=2, receiver=sic.Receiver(residual=0.01))
    env = learn.Env(System(Users([9.0, 9, 9], 1.0, correlation=0.9), relay))
    h = jnp.array([[2, 0], [1j, 1j], [0, 3]])
    obs = env.reset(KEY, Fades(0.1 * h, reported=h))[0]
    assert_allclose(obs.snr, [4, 2, 9])
    assert_allclose(obs.overlap, [[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]], atol=1e-6)
    other = env.reset(KEY, Fades(5 * h, reported=h))[0]
    jax.tree.map(np.testing.assert_array_equal, obs, other)


@pytest.mark.slow
def test_reports_age_by_the_steps_key():
    """One user with a report of S is delivered with Marcum's Q."""
    env = learn.Env(System(Users([20.0], 4.0, correlation=0.9)))
    keys = jax.random.split(KEY, 20_000)
    for key in keys[:3]:
        obs, state = env.reset(key)
        earned = jax.vmap(env.step_slot, (0, None, None))(keys, state, np.array([0]))[2] / 4
        scatter = 20 * (1 - 0.81) / 2
        expected = stats.ncx2.sf(15 / scatter, 2, 0.81 * float(obs.snr[0]) / scatter)
        assert abs(earned.mean() - expected) < 4 * (expected * (1 - expected) / len(keys)) ** 0.5


@pytest.mark.slow
def test_the_baselines_against_trying_every_order():
    env = learn.Env(System(Users(np.full(4, 20.0), 1.0, correlation=0.97)))
    fades = jax.random.split(jax.random.key(1), 1000)
    orders = [
        [*x, *[-1] * (4 - size)]
        for size in range(5)
        for x in itertools.permutations(range(4), size)
    ]

    @jax.jit
    def earned(key, margin_db):
        obs, state = env.reset(key)

        def goodput(users):
            return jax.vmap(env.step_slot, (0, None, None))(fades, state, users)[2].mean()

        chosen = [learn.sum_rate_first(env, obs, margin_db=x) for x in (0 * margin_db, margin_db)]
        chosen.append(learn.best_subset(KEY, env, obs, trials=1024))
        return *jax.vmap(goodput)(jnp.stack(chosen)), jax.vmap(goodput)(jnp.array(orders)).max()

    margin_db = learn.best_margin_db(KEY, env, trials=8000)
    keys = jax.random.split(jax.random.key(2), 60)
    plain, with_margin, best, most = np.mean([earned(key, margin_db) for key in keys], 0)
    assert 1.1 * plain < with_margin < best <= most < 1.01 * best
    released = learn.best_margin_db(KEY, learn.StaleEnv(4, 1.0, 20.0, 0.97), trials=5000)
    assert abs(margin_db - released) <= 1
