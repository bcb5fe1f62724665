"""The environments behind Gymnasium's interface, one NumPy step at a time.

Importing this registers `hstc_jax/Slot-v0`, `hstc_jax/Stale-v0` and `hstc_jax/Fair-v0`.
`gymnasium.make` passes its keywords to `SlotEnv`, `StaleEnv` or `FairEnv`.
"""

import functools
import os
import warnings
from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium import spaces

from hstc_jax.learn._environment import example_observation
from hstc_jax.learn._fair_env import FairEnv
from hstc_jax.learn._one_slot import OneSlot
from hstc_jax.learn._slot_env import SlotEnv
from hstc_jax.learn._stale_env import StaleEnv

__all__: list[str] = []

_IDS: dict[str, tuple[Any, dict[str, Any]]] = {
    "Slot": (SlotEnv, {"num_users": 20, "rate": 0.9, "mean_snr": 20.0}),
    "Stale": (StaleEnv, {"num_users": 10, "rate": 0.9, "mean_snr": 20.0, "correlation": 0.99}),
    "Fair": (FairEnv, {"mean_snr": np.logspace(0.5, 2.5, 8).tolist(), "rate": 1.5}),
}
_ALSO_RETURNED = ("final_observation", "terminated", "truncated")


@functools.cache
def _first_process() -> int:
    """A forked process inherits this answer, and JAX's state without its threads."""
    return os.getpid()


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
        if env.flat_observation:
            raise ValueError("leave out flat_observation, and use Gymnasium's FlattenObservation")
        _first_process()
        self._env, self._state, self._mask = env, None, np.zeros(env.num_actions, bool)
        example = example_observation(env)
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
        kept = {n: np.array(x) for n, x in info.items() if n not in _ALSO_RETURNED}
        return arrays, kept | {"action_mask": self._mask.astype(np.int8)}

    def action_masks(self) -> np.ndarray:
        """The allowed actions, as maskable PPO asks for them."""
        return self._mask.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Start an episode. If it is one slot, `options={"snr": ...}` gives the SNRs."""
        if _first_process() != os.getpid():
            raise RuntimeError(
                'JAX hangs in a forked process: pass context="spawn" to AsyncVectorEnv, '
                "or use SyncVectorEnv"
            )
        known = {"snr"} if isinstance(self._env, OneSlot) else set()
        for name in (options or {}).keys() - known:
            warnings.warn(f"{self._env.name} has no reset option {name!r}", stacklevel=2)
        super().reset(seed=seed)
        given = {name: value for name, value in (options or {}).items() if name in known}
        obs, self._state = self._env.reset(self._key(), **given)
        return self._convert(obs, {})

    def step(self, action: int) -> tuple[dict[str, np.ndarray], float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        obs, self._state, reward, terminated, truncated, info = self._env.step(
            self._key(), self._state, action
        )
        arrays, info = self._convert(obs, info)
        return arrays, float(reward), bool(terminated), bool(truncated), info


def _make(kind: str, render_mode: None = None, **arguments: Any) -> Adapter:
    if render_mode is not None:
        raise ValueError(f"these environments draw nothing, but render_mode is {render_mode!r}")
    build, defaults = _IDS[kind]
    return Adapter(build(**defaults | arguments))


for _kind in _IDS:
    gymnasium.register(f"hstc_jax/{_kind}-v0", f"{__name__}:_make", kwargs={"kind": _kind})
