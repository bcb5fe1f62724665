"""What the environments share: they are pytrees, so a new rate or SNR never recompiles."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import check, real
from hstc_jax._core.conversion import indices, numeric
from hstc_jax._core.domains import Domain
from hstc_jax._core.text import unknown
from hstc_jax.learn import _spaces

Transition = tuple[Any, Any, Array, Array, Array, dict[str, Any]]


class Environment:
    """An environment is also its own gymnax `params`, which take its place where given."""

    _static: ClassVar[tuple[str, ...]]
    _arrays: ClassVar[dict[str, Domain]]
    auto_reset: bool
    flat_observation: bool
    mean_snr: Array
    rate: Array

    def __init_subclass__(cls) -> None:
        def flatten(env: Any) -> tuple[Any, Any]:
            return [getattr(env, n) for n in cls._arrays], tuple(
                getattr(env, n) for n in cls._static
            )

        def unflatten(static: Any, arrays: Any) -> Any:
            env = object.__new__(cls)
            vars(env).update(zip((*cls._static, *cls._arrays), (*static, *arrays), strict=True))
            return env

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @property
    def num_actions(self) -> int:
        raise NotImplementedError

    def reset(self, key: Array) -> tuple[Any, Any]:
        raise NotImplementedError

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def default_params(self) -> Self:
        """The environment itself; `replace` gives other parameters."""
        return self

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some of the constructor's arguments changed."""
        settings = {name: getattr(self, name) for name in (*self._static, *self._arrays)}
        for name in changes.keys() - settings.keys():
            raise unknown(f"argument of {self.name}", name, settings)
        return type(self)(**settings | changes)

    def action_space(self, params: Self | None = None) -> Any:
        """gymnax's `Discrete` space of all actions, masked or not."""
        return _spaces.discrete((params or self).num_actions)

    def observation_space(self, params: Self | None = None) -> Any:
        """gymnax's `Dict` of the observation's fields, or a `Box` with `flat_observation`."""
        return _spaces.holding(example_observation(params or self))

    def to_gymnasium(self) -> Any:
        """This as a `gymnasium.Env`, with `action_masks()` and `info["action_mask"]`."""
        try:
            from hstc_jax.learn.gymnasium_envs import Adapter
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("to_gymnasium needs the gymnasium extra") from error
        return Adapter(self)

    def _in_use(self, params: Any) -> Self:
        """`vmap` and optimisers make environments without the constructor, so check again."""
        env = self if params is None else params
        if not isinstance(env, type(self)):
            raise ValueError(f"params must come from this {self.name}'s default_params")
        for name, domain in self._arrays.items():
            if np.ndim(getattr(env, name)) != (name == "mean_snr"):
                raise ValueError(f"this {self.name} is a batch of them; call it through jax.vmap")
            check(name, numeric(name, getattr(env, name)), domain)
        return env


def example_observation(env: Environment) -> Any:
    return jax.eval_shape(lambda env: type(env).reset(env, jax.random.key(0))[0], env)


def shown(env: Environment, obs: Any) -> Any:
    if not env.flat_observation:
        return obs
    return jnp.hstack([field.astype(env.rate.dtype) for field in jax.tree.leaves(obs)])


def conclude(
    env: Environment, outcome: tuple[Any, ...], new_episode: Callable[[], tuple[Any, Any]]
) -> Transition:
    """A step's six values, from its observation, state, reward, ending and info."""
    obs, state, reward, terminated, info = outcome
    obs, truncated = shown(env, obs), jnp.zeros_like(terminated)
    info = info | {"final_observation": obs, "terminated": terminated, "truncated": truncated}
    if env.auto_reset:
        obs, state = either(terminated, new_episode(), (obs, state))
    return obs, state, reward, terminated, truncated, info


def one_number(name: str, value: Any, dtype: Any, domain: Domain) -> Array:
    number = real(name, value, dtype, domain)
    if number.ndim:
        raise ValueError(f"{name} must be one number; use jax.vmap for a batch of environments")
    return number


def for_each_user(name: str, value: Any, num_users: int, dtype: Any, domain: Domain) -> Array:
    values = real(name, value, dtype, domain)
    if values.shape not in ((), (num_users,)):
        raise ValueError(f"{name} must be one number or {num_users}, not of shape {values.shape}")
    return jnp.broadcast_to(values, (num_users,))


def checked_action(action: Any) -> Array:
    action = numeric("action", action)
    if action.ndim or action.dtype.kind not in "iu":
        raise ValueError(f"action must be one integer, not {action.dtype} of shape {action.shape}")
    return indices(action)


def checked_users(users: Any, num_users: int) -> Array:
    users = numeric("users", users)
    if users.shape != (num_users,) or users.dtype != bool:
        raise ValueError(f"users must be {num_users} booleans, not {users.dtype}{users.shape}")
    return users


def either(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
