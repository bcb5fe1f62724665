"""An environment behind Gymnasium's interfaces. A step is one compiled call and one transfer."""

import functools
import os
import warnings
from typing import Any, ClassVar, NamedTuple

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space
from jax import Array

from hstc_jax._core.arguments import static_count
from hstc_jax._core.orders import tree_where
from hstc_jax.learn._spaces import examples


@functools.cache
def _first_process() -> int:
    """A forked process inherits this answer, and JAX's state without its threads."""
    return os.getpid()


def _key(words: Any) -> Array:
    return jax.random.wrap_key_data(words[:2], impl="threefry2x32")


def _packed(results: Any) -> Array:
    """Counts and flags are exact as floats."""
    leaves = jax.tree.leaves(results)
    return jnp.concatenate([x.ravel().astype(jnp.result_type(*leaves)) for x in leaves])


def _shown(step: Any) -> tuple[Any, ...]:
    return dict(step.obs), step.info, step.reward, step.terminated


@jax.jit
def _step(env: Any, state: Any, message: Array) -> tuple[Any, Array]:
    """The `message` is two words of a key, and the action."""
    step = env._advance(_key(message), state, message[2].astype(jnp.int32))
    return step.state, _packed(_shown(step))


@jax.jit
def _reset(env: Any, words: Array) -> tuple[Any, Array]:
    obs, state = env._start(_key(words), None)
    return state, _packed(dict(obs))


@jax.jit
def _step_each(env: Any, states: Any, messages: Array) -> tuple[Any, Array]:
    """An episode that ended on the last step starts again, and ignores this action."""

    def one(carried: Any, message: Array) -> tuple[Any, Array]:
        (state, ended), key = carried, _key(message)
        step = env._advance(key, state, message[2].astype(jnp.int32))
        nothing = jax.tree.map(jnp.zeros_like, step[2:])
        step = tree_where(ended, type(step)(*env._start(key, None), *nothing), step)
        return (step.state, step.terminated), _packed(_shown(step))

    return jax.vmap(one)(states, messages)


@jax.jit
def _reset_each(env: Any, words: Array) -> tuple[Any, Array]:
    states, packed = jax.vmap(_reset, (None, 0))(env, words)
    return (states, jnp.zeros(len(words), bool)), packed


class _Field(NamedTuple):
    name: str
    place: slice
    shape: tuple[int, ...]
    dtype: Any

    def of(self, packed: np.ndarray) -> np.ndarray:
        values = packed[..., self.place].astype(self.dtype)
        return values if len(self.shape) == 1 else values.reshape(packed.shape[:-1] + self.shape)


def _fields(example: dict[str, Any], start: int) -> list[_Field]:
    """Where `_packed` puts each entry of a dict, which it takes in the order of their names."""
    fields = []
    for name, x in sorted(example.items()):
        fields.append(_Field(name, slice(start, start := start + x.size), x.shape, x.dtype))
    return fields


class _Bridge:
    """What the single and the vector environment share."""

    np_random: Any

    def __init__(self, env: Any, batch: tuple[int, ...]) -> None:
        if env.auto_reset:
            raise ValueError(
                "Gymnasium resets by itself, so make the environment without auto_reset"
            )
        if env.flat_observation:
            raise ValueError("leave out flat_observation, and use Gymnasium's FlattenObservation")
        _first_process()
        self._env, self._batch = jax.device_put(env._in_use(None)), batch
        self._state, self._mask = None, np.zeros((*batch, env.num_actions), bool)
        given = env, jax.random.key(0), examples(env)[1], np.int32(0)
        step = jax.eval_shape(type(env)._advance, *given)
        # A scalar becomes an array of one.
        self._features = [
            x._replace(shape=x.shape or (1,), dtype=np.int8 if x.dtype == bool else np.float32)
            for x in _fields(step.obs, 0)
        ]
        self._info = _fields(step.info, self._features[-1].place.stop)

    def _spaces(self) -> tuple[spaces.Dict, spaces.Discrete[Any]]:
        def space_of(field: _Field) -> spaces.Space[Any]:
            if field.dtype == np.int8:
                return spaces.MultiBinary(field.shape[0])
            return spaces.Box(0, np.finfo(np.float32).max, field.shape, np.float32)

        observations = spaces.Dict({field.name: space_of(field) for field in self._features})
        return observations, spaces.Discrete(self._env.num_actions)

    def action_masks(self) -> np.ndarray:
        """The allowed actions, as maskable PPO asks for them."""
        return self._mask.copy()

    def _known_options(self, options: dict[str, Any] | None, known: str | None) -> dict[str, Any]:
        if _first_process() != os.getpid():
            raise RuntimeError(
                "JAX hangs in a forked process: use to_gymnasium(num_envs), or pass "
                'context="spawn" to AsyncVectorEnv and JAX_PLATFORMS=cpu to its workers'
            )
        for name in (options or {}).keys() - {known}:
            warnings.warn(f"{self._env.name} has no reset option {name!r}", stacklevel=3)
        return {name: value for name, value in (options or {}).items() if name == known}

    def _checked(self, action: Any) -> np.ndarray:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        action = np.asarray(action)
        if action.shape != self._batch or action.dtype.kind not in "iu":
            wanted = f"{self._batch[0]} integers" if self._batch else "one integer"
            raise ValueError(f"action must be {wanted}, not {action.dtype} of shape {action.shape}")
        return action

    def _unpacked(self, packed: np.ndarray, info: list[_Field]) -> tuple[dict[str, Any], ...]:
        obs = {field.name: field.of(packed) for field in self._features}
        self._mask = obs["action_mask"].astype(bool)
        kept = {field.name: field.of(packed) for field in info}
        kept["action_mask"] = obs["action_mask"].copy()
        if self._batch:  # Gymnasium's way to say that every environment has the entry
            kept |= {f"_{name}": np.ones(self._batch, bool) for name in kept}
        return obs, kept


class Adapter(_Bridge, gymnasium.Env[Any, Any]):
    """An observation is a dict of the JAX one's arrays."""

    def __init__(self, env: Any) -> None:
        super().__init__(env, ())
        self.observation_space, self.action_space = self._spaces()

    def _message(self, *more: int) -> np.ndarray:
        """NumPy draws two numbers far sooner than an array of two."""
        draw = self.np_random.integers
        words = draw(2**32, dtype=np.uint32), draw(2**32, dtype=np.uint32)
        return np.array([*words, *more], np.uint32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start an episode. `options` may give a slot's "snr", or for an `Env` its "fades"."""
        given = self._known_options(options, self._env._reset_option)
        super().reset(seed=seed)
        if given:
            obs, self._state = self._env.reset(_key(self._message()), **given)
            packed = _packed(dict(obs))
        else:
            self._state, packed = _reset(self._env, self._message())
        return self._unpacked(np.asarray(packed), [])

    def step(self, action: int) -> Any:
        action, count = int(self._checked(action)), len(self._mask)
        message = self._message(action if 0 <= action < count else count)
        self._state, result = _step(self._env, self._state, message)
        obs, info = self._unpacked(packed := np.asarray(result), self._info)
        return obs, float(packed[-2]), bool(packed[-1]), False, info


class VectorAdapter(_Bridge, gymnasium.vector.VectorEnv[Any, Any, Any]):
    """Copies of an environment under `vmap`. Each starts again on the step after it ends."""

    metadata: ClassVar[Any] = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, env: Any, num_envs: int) -> None:
        self.num_envs = static_count("num_envs", num_envs)
        super().__init__(env, (self.num_envs,))
        self.single_observation_space, self.single_action_space = self._spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def _words(self, count: int) -> np.ndarray:
        return self.np_random.integers(2**32, size=(self.num_envs, count), dtype=np.uint32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start every episode. One `seed` serves them all."""
        self._known_options(options, None)
        super().reset(seed=seed)
        self._state, packed = _reset_each(self._env, self._words(2))
        return self._unpacked(np.asarray(packed), [])

    def step(self, actions: Any) -> Any:
        actions, messages, count = self._checked(actions), self._words(3), self._mask.shape[1]
        messages[:, 2] = np.where((actions >= 0) & (actions < count), actions, count)
        self._state, result = _step_each(self._env, self._state, messages)
        obs, info = self._unpacked(packed := np.asarray(result), self._info)
        return (
            obs,
            packed[:, -2].astype(float),
            packed[:, -1] > 0,
            np.zeros(len(packed), bool),
            info,
        )
