"""What the environments share: they are pytrees, so a new rate or SNR never recompiles."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax._arguments import Domain, numeric, real


class Environment:
    _static: ClassVar[tuple[str, ...]]
    _arrays: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        def flatten(env: Any) -> tuple[Any, Any]:
            return [getattr(env, n) for n in cls._arrays], tuple(
                getattr(env, n) for n in cls._static
            )

        def unflatten(static: Any, arrays: Any) -> Any:
            env = object.__new__(cls)
            vars(env).update(zip(cls._static + cls._arrays, (*static, *arrays), strict=True))
            return env

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def to_gymnasium(self) -> Any:
        """This as a `gymnasium.Env`, with `action_masks()` and `info["action_mask"]`."""
        try:
            from hstc_jax.learn._gymnasium import Adapter
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("to_gymnasium needs the gymnasium extra") from error
        return Adapter(self)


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
    return jnp.asarray(action, jnp.int32)


def either(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
