"""Action and observation spaces in gymnax's classes, which its wrappers test for."""

from typing import Any

import jax
import jax.numpy as jnp


def classes() -> Any:
    try:
        from gymnax.environments import spaces
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("an environment's spaces need the gymnax extra") from error
    return spaces


def examples(env: Any) -> tuple[Any, Any]:
    """The shapes and dtypes of an observation and of a state."""
    return jax.eval_shape(lambda env: type(env).reset(env, jax.random.key(0)), env)


def holding(example: Any, signed: bool) -> Any:
    """The space of pytrees with these shapes and dtypes. Unless `signed`, they are finite too."""
    if type(example) is tuple:
        return classes().Tuple([holding(x, signed) for x in example])
    if not isinstance(example, jax.ShapeDtypeStruct):
        fields = example if isinstance(example, dict) else getattr(example, "__dict__", None)
        named = (fields or example._asdict()).items()
        return classes().Dict({name: holding(x, signed) for name, x in named if x is not None})
    kind = example.dtype.kind
    limits: Any = (jnp.iinfo if kind in "iu" else jnp.finfo)(example.dtype) if kind != "b" else None
    low, high = (0, 1) if kind == "b" else (limits.min if signed else 0, limits.max)
    if signed and kind == "f":
        low, high = -jnp.inf, jnp.inf
    return classes().Box(low, high, example.shape, example.dtype)
