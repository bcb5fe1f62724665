"""The environments inside gymnax's and Gymnasium's own wrappers."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnax import wrappers
from gymnax.experimental import RolloutWrapper

from hstc_jax import learn
from hstc_jax.learn import gymnasium_envs  # noqa: F401
from hstc_jax.system import System, Users

KEY = jax.random.key(0)
SNR = [17, 10, 9, 7, 5]
ENVIRONMENTS = {
    "slot": lambda **options: learn.SlotEnv(5, 1.0, 20.0, **options),
    "stale": lambda **options: learn.StaleEnv(3, 0.3, 20.0, 0.99, **options),
    "fair": lambda **options: learn.FairEnv([50, 5, 2], 0.5, num_slots=4, **options),
    "system": lambda **options: learn.Env(System(Users([50.0, 20, 9], 0.3)), **options),
}


@pytest.fixture(params=ENVIRONMENTS)
def make(request):
    return ENVIRONMENTS[request.param]


def episode(env, params=None):
    """Every step's six values, taking the first allowed action."""
    (obs, state), steps = env.reset(KEY, params), []
    while not (steps and steps[-1][3]):
        steps.append(env.step(jax.random.key(len(steps)), state, obs.action_mask.argmax(), params))
        obs, state = steps[-1][:2]
    return steps


def test_auto_reset_keeps_the_last_observation(make):
    plain, restarted = episode(make()), episode(make(auto_reset=True))
    for ours, theirs in zip(plain, restarted, strict=True):
        jax.tree.map(np.testing.assert_allclose, theirs[5]["final_observation"], ours[0])
    assert not np.array_equal(restarted[-1][0].snr, plain[-1][0].snr)
    assert len(plain) <= make().max_steps_in_episode


def test_params_take_the_place_of_the_environments_own(make):
    env = make()
    params = env.default_params.replace(rate=2.0)
    rewards = [[float(step[2]) for step in x] for x in (episode(env, params), episode(params))]
    assert rewards[0] == rewards[1] != [float(step[2]) for step in episode(env)]
    with pytest.raises(ValueError, match="did you mean 'rate'"):
        params.replace(rates=1)
    with pytest.raises(ValueError, match="default_params"):
        env.step(KEY, None, 0, {"rate": 1})


@pytest.mark.slow
def test_gymnaxs_log_sticky_and_legacy_wrappers(make):
    env = make(auto_reset=True)
    steps = episode(wrappers.LogWrapper(wrappers.StickyActionWrapper(env)), env.default_params)
    info = steps[-1][5]
    assert info["returned_episode_lengths"] == len(steps)
    assert info["returned_episode_returns"] == pytest.approx(sum(step[2] for step in steps))
    assert env.observation_space(env.default_params).contains(steps[0][0])
    legacy = wrappers.LegacyStepAPIWrapper(env)
    *_, done, info = legacy.step(KEY, legacy.reset(KEY)[1], -1)
    assert done == info["terminated"] | info["truncated"]


@pytest.mark.slow
def test_gymnaxs_flattening_rollouts_and_vector_environments(make):
    env = make(auto_reset=True, flat_observation=True)
    flat = wrappers.FlattenObservationWrapper(env)
    obs, state = flat.reset(KEY)
    fields = make().reset(KEY)[0].values()
    np.testing.assert_allclose(obs, np.hstack([x.ravel() for x in fields]), rtol=1e-6)
    assert (
        flat.step(KEY, state, 0)[5]["final_observation"].shape == flat.observation_space(env).shape
    )

    *_, done, earned = RolloutWrapper(env=env).batch_rollout(jax.random.split(KEY, 20), None)
    assert done.any(1).all()
    assert earned.mean() > 0

    vector = wrappers.GymnaxToVectorGymWrapper(env, num_envs=3)
    vector.reset(seed=1)
    assert np.asarray(vector.step(jnp.zeros(3, int))[0]) in vector.observation_space
    single = wrappers.GymnaxToGymWrapper(env)
    assert np.asarray(single.step(single.action_space.sample())[0]) in single.observation_space


def test_observations_and_states_lie_in_gymnaxs_spaces(make):
    env = make(auto_reset=True)
    obs, state = env.reset(KEY)
    assert env.observation_space(env).contains(obs)
    assert env.state_space(env).contains(env.step(KEY, state, obs.action_mask.argmax())[1])


@pytest.mark.slow
def test_gymnaxs_gymnasium_wrapper_keeps_to_its_own_space(make):
    env = wrappers.GymnaxToGymWrapper(make(auto_reset=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Casting input x to numpy array")
        assert env.reset(seed=0)[0] in env.observation_space
        assert env.step(env.action_space.sample())[0] in env.observation_space


@pytest.mark.slow
def test_gymnasiums_checker_on_a_system_with_antennas_and_stale_reports():
    check_env(gymnasium.make("hstc_jax/System-v0", mean_snr=[20.0] * 3).unwrapped)


@pytest.mark.filterwarnings("ignore:.*render_mode")
@pytest.mark.parametrize("caught", [TypeError, ValueError])
def test_asking_for_rendering_raises_what_trainers_catch(caught):
    with pytest.raises(caught, match="draw nothing"):
        gymnasium.make("hstc_jax/Slot-v0", render_mode="rgb_array")


def test_the_native_vector_environment_restarts_on_the_next_step():
    envs = gymnasium.make_vec("hstc_jax/Slot-v0", 3, num_users=5, rate=1.0)
    assert type(envs).__name__ == "VectorAdapter"
    envs = gymnasium.wrappers.vector.RecordEpisodeStatistics(envs)
    (obs, info), ended, episodes = envs.reset(seed=0), np.zeros(3, bool), 0
    first = obs["snr"]
    for _ in range(30):
        before, was_over = obs["snr"], ended
        obs, reward, ended, _, info = envs.step(np.where(info["action_mask"], before, -1).argmax(1))
        assert obs in envs.observation_space
        assert (obs["snr"] != before).any(1).tolist() == was_over.tolist()
        assert not np.any([reward[was_over], ended[was_over]])
        if ended.any():
            np.testing.assert_allclose(info["episode"]["r"][ended], info["sum_rate"][ended], 1e-5)
            episodes += ended.sum()
    assert episodes > 15
    assert np.array_equal(envs.reset(seed=0)[0]["snr"], first)
    assert len(np.unique(first)) == first.size
    with pytest.raises(ValueError, match="action must be 3 integers"):
        envs.unwrapped.step([0, 1])


def _assert_same(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-5), ours, theirs)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Slot", {"num_users": 5}),
        ("Fair", {"mean_snr": [50, 5, 2], "num_slots": 4, "max_episode_steps": 3}),
        pytest.param("Stale", {"num_users": 3, "max_episode_steps": 2}, marks=pytest.mark.slow),
    ],
)
def test_the_native_vector_environment_does_what_gymnasiums_own_does(name, options):
    native, synchronous = (
        gymnasium.make_vec(f"hstc_jax/{name}-v0", 3, mode, **options)
        for mode in ("vector_entry_point", "sync")
    )
    some, rng, cut_short = np.array([True, False, True]), np.random.default_rng(0), 0
    resets = [
        (7, {}),
        ([3, 3, 9], {}),
        (None, {"reset_mask": some}),
        ([5, None, None], {"reset_mask": some}),
        (None, {"snr": SNR} if name == "Slot" else {}),
    ]
    for seed, given in resets:
        first = [x.reset(seed=seed, options=dict(given)) for x in (native, synchronous)]
        _assert_same(*first)
        for _ in range(8):
            actions = (native.action_masks() * rng.random(native.action_masks().shape)).argmax(1)
            ours, theirs = native.step(actions), synchronous.step(actions)
            _assert_same(ours, theirs)
            cut_short += ours[3].sum()
    assert bool(cut_short) == ("max_episode_steps" in options)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"seed": [1, 2, 3]}, "seed must be one number or 2, not 3"),
        ({"options": {"reset_mask": [0, 1]}}, "reset_mask must be 2 booleans"),
        ({"options": {"reset_mask": [True, False]}}, "reset every copy once"),
        ({"options": {"fades": [9.0, 3, 1]}}, "only a single environment takes fades"),
    ],
)
def test_a_bad_reset_of_a_vector_environment_is_named(given, message):
    with pytest.raises((ValueError, gymnasium.error.ResetNeeded), match=message):
        ENVIRONMENTS["system"]().to_gymnasium(2).reset(**given)


def test_only_the_spaces_need_gymnax(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnax.environments", None)
    env = learn.SlotEnv(3, 1.0, 20.0)
    assert env.to_gymnasium().action_space.n == env.num_actions
    with pytest.raises(ModuleNotFoundError, match="need the gymnax extra"):
        env.action_space()


def test_gymnasiums_ids_and_reset_options():
    env = gymnasium.make("hstc_jax/Slot-v0", num_users=5, rate=1.0)
    assert env.reset(options={"snr": SNR})[0]["snr"].tolist() == SNR
    assert env.step(0)[1] == pytest.approx(np.log2(18))
    with pytest.warns(UserWarning, match="SlotEnv has no reset option 'SNR'"):
        env.reset(options={"SNR": SNR})


@pytest.mark.parametrize("name", ["Slot", "Stale", "Fair"])
def test_gymnasiums_wrappers_and_vector_environments(name):
    options = {"mean_snr": [50, 5, 2], "num_slots": 4} if name == "Fair" else {"num_users": 5}
    flatten = [gymnasium.wrappers.FlattenObservation]
    envs = gymnasium.make_vec(f"hstc_jax/{name}-v0", 2, "sync", wrappers=flatten, **options)
    envs = gymnasium.wrappers.vector.RecordEpisodeStatistics(envs)
    info, earned = envs.reset(seed=0)[1], 0
    while not info.get("_episode", [False])[0]:
        obs, reward, *_, info = envs.step(info["action_mask"].argmax(1))
        earned += reward[0]
        assert obs in envs.observation_space
    assert info["episode"]["r"][0] == pytest.approx(earned)


def async_example():
    """The manual's, which then takes a step and says which platforms JAX was held to."""
    page = (Path(__file__).parents[2] / "docs" / "learning.md").read_text("utf-8")
    (example,) = (x for x in re.findall(r"```py\n(.*?)```", page, re.DOTALL) if "Async" in x)
    return f"""{example}
    assert "hstc_jax/Slot-v0" in gymnasium.registry
    info = envs.reset(seed=0)[1]
    print(len(envs.step(info["action_mask"].argmax(1))[1]))
    envs.close()
import jax
print(__name__, jax.config.jax_platforms, flush=True)
"""


def run_script(tmp_path, text):
    (tmp_path / "run.py").write_text(text)
    settings = {name: x for name, x in os.environ.items() if name != "JAX_PLATFORMS"}
    command = [sys.executable, tmp_path / "run.py"]
    return subprocess.run(command, capture_output=True, text=True, timeout=100, env=settings)


@pytest.mark.slow
def test_the_manuals_async_workers_leave_the_gpu_to_their_parent(tmp_path):
    ended = run_script(tmp_path, async_example())
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.splitlines() == [*["__mp_main__ cpu"] * 2, "2", "__main__ None"]


@pytest.mark.parametrize("env", ["SlotEnv(5, 1.0, 20.0)", "FairEnv([50, 5], 1.0)"])
@pytest.mark.slow
def test_a_forked_worker_names_the_ways_out(tmp_path, env):
    text = async_example().replace("SlotEnv(20, 0.9, 20.0)", env).replace('"spawn"', '"fork"')
    said = run_script(tmp_path, text).stderr
    assert re.search(
        'RuntimeError: JAX hangs in a forked.*context="spawn".*JAX_PLATFORMS=cpu', said
    )
