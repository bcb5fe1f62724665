"""An environment behind Gymnasium's interfaces. A step is one compiled call and one transfer."""

from __future__ import annotations

import functools
import math
import operator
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


@jax.jit
def _step(env: Any, state: Any, message: Array) -> tuple[Any, Array]:
    """The `message` is two words of a key, the action, and maybe a flag to start again instead."""
    step = env._advance(_key(message), state, message[2].astype(jnp.int32))
    ended = step.state.over
    if len(message) > 3:
        step = tree_where(message[3] > 0, step.unpaid(env._start(_key(message), None)), step)
        ended &= message[3] == 0
    return step.state, _packed((dict(step.state.obs), step.info, step.reward, ended))


@jax.jit
def _reset(env: Any, words: Array, given: Any) -> tuple[Any, Array]:
    state = env._start(_key(words), given)
    return state, _packed(dict(state.obs))


_step_each = jax.jit(jax.vmap(_step, (None, 0, 0)))


@jax.jit
def _reset_each(env: Any, words: Array, given: Any, chosen: Array, old: Any) -> tuple[Any, Array]:
    """Those that are not `chosen` keep their `old` state and observation."""
    new = jax.vmap(_reset, (None, 0, None))(env, words, given)
    return new if old is None else jax.vmap(tree_where)(chosen, new, old)


def _first_key(generator: np.random.Generator) -> int:
    """A copy's keys count up from this, with one for each step or reset."""
    return int(generator.integers(2**63))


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
        obs, state = examples(env)
        step = jax.eval_shape(type(env)._advance, env, jax.random.key(0), state, np.int32(0))
        # A scalar becomes an array of one.
        self._features = [
            x._replace(shape=x.shape or (1,), dtype=np.int8 if x.dtype == bool else np.float32)
            for x in _fields(obs, 0)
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

    def _given(self, options: dict[str, Any]) -> Any:
        """The channels that a reset's options give, if any."""
        if _first_process() != os.getpid():
            raise RuntimeError(
                "JAX hangs in a forked process: use to_gymnasium(num_envs), or pass "
                'context="spawn" to AsyncVectorEnv and JAX_PLATFORMS=cpu to its workers'
            )
        for name in options.keys() - {self._env._reset_option}:
            warnings.warn(f"{self._env.name} has no reset option {name!r}", stacklevel=3)
        given = options.get(self._env._reset_option)
        return None if given is None else self._env._checked_channels(given)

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
        return obs, kept


class Adapter(_Bridge, gymnasium.Env[Any, Any]):
    """An observation is a dict of the JAX one's arrays."""

    def __init__(self, env: Any) -> None:
        super().__init__(env, ())
        self.observation_space, self.action_space = self._spaces()
        self._seeded_by: np.random.Generator | None = None

    def _message(self, *more: int) -> np.ndarray:
        if self._seeded_by is not self.np_random:
            self._seeded_by, self._key = self.np_random, _first_key(self.np_random)
        self._key += 1
        return np.array([*divmod(self._key, 2**32), *more], np.uint32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start an episode. `options` may give a slot's "snr", or for an `Env` its "fades"."""
        given = self._given(options or {})
        super().reset(seed=seed)
        self._state, packed = _reset(self._env, self._message(), given)
        return self._unpacked(np.asarray(packed), [])

    def step(self, action: int) -> Any:
        action, count = int(self._checked(action)), len(self._mask)
        message = self._message(action if 0 <= action < count else count)
        self._state, result = _step(self._env, self._state, message)
        obs, info = self._unpacked(packed := np.asarray(result), self._info)
        return obs, float(packed[-2]), bool(packed[-1]), False, info


class VectorAdapter(_Bridge, gymnasium.vector.VectorEnv[Any, Any, Any]):
    """Copies of an environment under `vmap`, which behave as a `SyncVectorEnv` of them would.

    Each starts again on the step after it ends, or is cut short by `max_episode_steps`.
    """

    metadata: ClassVar[Any] = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, env: Any, num_envs: int, max_episode_steps: int | None = None) -> None:
        self.num_envs = static_count("num_envs", num_envs)
        super().__init__(env, (self.num_envs,))
        self.single_observation_space, self.single_action_space = self._spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._most_steps = math.inf
        if max_episode_steps not in (None, -1):  # −1 is Gymnasium's word for no limit
            self._most_steps = static_count("max_episode_steps", max_episode_steps)
        self._keys = np.random.default_rng().integers(2**63, size=self.num_envs)
        self._seen = np.empty((self.num_envs, 0))  # the last observations, packed
        self._steps, self._ended = np.zeros(self.num_envs, int), np.zeros(self.num_envs, bool)

    def _messages(self, count: int) -> np.ndarray:
        messages = np.empty((self.num_envs, count), np.uint32)
        messages[:, 0], messages[:, 1] = self._keys >> 32, self._keys & (2**32 - 1)
        return messages

    def _chosen(self, mask: Any) -> np.ndarray:
        if mask is None:
            return np.ones(self.num_envs, bool)
        if (mask := np.asarray(mask)).shape != self._batch or mask.dtype != bool:
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, not {mask.dtype}{mask.shape}"
            )
        if self._state is None and not mask.all():
            raise gymnasium.error.ResetNeeded("reset every copy once, before you use reset_mask")
        return mask

    def _seed(self, seed: Any, chosen: np.ndarray) -> None:
        is_one = not np.ndim(seed)
        seeds = [seed + index for index in range(self.num_envs)] if is_one else list(seed)
        if len(seeds) != self.num_envs:
            raise ValueError(f"seed must be one number or {self.num_envs}, not {len(seeds)}")
        for index in np.flatnonzero(chosen):
            if seeds[index] is not None:
                generator = gymnasium.utils.seeding.np_random(operator.index(seeds[index]))[0]
                self._keys[index] = _first_key(generator)
        super().reset(seed=operator.index(seed) if is_one else None)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """Start every episode, or those that `options["reset_mask"]` marks.

        Copy i has the seed `seed + i`, or `seed[i]` from a list. `options` may give a slot's "snr".
        """
        options = dict(options or {})
        chosen, given = self._chosen(options.pop("reset_mask", None)), self._given(options)
        if "fades" in options and given is not None:
            raise ValueError("only a single environment takes fades, as each copy draws its own")
        if seed is not None:
            self._seed(seed, chosen)
        self._keys += chosen
        old = None if chosen.all() else (self._state, self._seen)
        self._state, packed = _reset_each(self._env, self._messages(2), given, chosen, old)
        self._seen, self._steps[chosen], self._ended[chosen] = np.asarray(packed), 0, False
        obs, info = self._unpacked(self._seen, [])
        info["action_mask"][~chosen] = 0
        return obs, info | {"_action_mask": chosen.copy()}

    def step(self, actions: Any) -> Any:
        actions, count, restarts = self._checked(actions), self._mask.shape[1], self._ended
        self._keys += 1
        messages = self._messages(4)
        messages[:, 2] = np.where((actions >= 0) & (actions < count), actions, count)
        messages[:, 3] = restarts
        self._state, result = _step_each(self._env, self._state, messages)
        fields = [] if restarts.all() else self._info
        obs, info = self._unpacked(packed := np.asarray(result), fields)
        # Gymnasium's way to say which copies have an entry.
        info |= {f"_{field.name}": ~restarts for field in fields}
        info["_action_mask"] = np.ones(self.num_envs, bool)
        self._seen = packed[:, : self._features[-1].place.stop]
        self._steps = np.where(restarts, 0, self._steps + 1)
        terminated, truncated = packed[:, -1] > 0, self._steps >= self._most_steps
        self._ended = terminated | truncated
        return obs, packed[:, -2].astype(float), terminated, truncated, info
