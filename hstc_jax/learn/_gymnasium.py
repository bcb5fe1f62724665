"""An environment behind Gymnasium's interface, one NumPy step at a time."""

from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium import spaces


def _space_of(array: Any) -> spaces.Space[Any]:
    if array.dtype == bool:
        return spaces.MultiBinary(array.shape[0])
    return spaces.Box(0, np.finfo(np.float32).max, array.shape or (1,), np.float32)


class Adapter(gymnasium.Env[Any, Any]):
    """An observation is a dict with the fields of the JAX one; a scalar becomes an array of one."""

    def __init__(self, env: Any) -> None:
        if env.auto_reset:
            raise ValueError(
                "Gymnasium resets by itself, so make the environment without auto_reset"
            )
        self._env, self._state, self._mask = env, None, np.zeros(env.num_actions, bool)
        example, _ = jax.eval_shape(env.reset, jax.random.key(0))
        self.observation_space = spaces.Dict({n: _space_of(x) for n, x in vars(example).items()})
        self.action_space = spaces.Discrete(env.num_actions)

    def _key(self) -> jax.Array:
        words: Any = self.np_random.integers(2**32, size=2, dtype=np.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def _convert(
        self, obs: Any, info: dict[str, Any]
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        self._mask = np.array(obs.action_mask)
        arrays = {
            n: np.array(x, np.int8 if x.dtype == bool else np.float32, ndmin=1)
            for n, x in vars(obs).items()
        }
        return arrays, {n: np.array(x) for n, x in info.items()} | {
            "action_mask": self._mask.astype(np.int8)
        }

    def action_masks(self) -> np.ndarray:
        """The allowed actions, as maskable PPO asks for them."""
        return self._mask.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        super().reset(seed=seed)
        obs, self._state = self._env.reset(self._key())
        return self._convert(obs, {})

    def step(self, action: int) -> tuple[dict[str, np.ndarray], float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        obs, self._state, reward, terminated, truncated, info = self._env.step(
            self._key(), self._state, action
        )
        arrays, info = self._convert(obs, info)
        return arrays, float(reward), bool(terminated), bool(truncated), info
