"""Action and observation spaces in gymnax's classes, which its wrappers test for.

gymnax does not install beside every JAX, so training loops written in its style get stand-ins
with the same attributes.
"""

import importlib.util
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp

_STAND_INS = SimpleNamespace(
    Discrete=lambda n: SimpleNamespace(
        n=n,
        shape=(),
        dtype=jnp.int32,
        sample=lambda key: jax.random.randint(key, (), 0, n, jnp.int32),
    ),
    Box=lambda low, high, shape, dtype: SimpleNamespace(
        low=low, high=high, shape=shape, dtype=dtype
    ),
    Dict=lambda spaces: SimpleNamespace(spaces=spaces),
)


def _classes() -> Any:
    if importlib.util.find_spec("gymnax") is None:
        return _STAND_INS
    return importlib.import_module("gymnax.environments.spaces")


def discrete(size: int) -> Any:
    return _classes().Discrete(size)


def holding(example: Any) -> Any:
    """The space of observations with these shapes and dtypes."""
    if not isinstance(example, jax.ShapeDtypeStruct):
        return _classes().Dict({name: holding(field) for name, field in vars(example).items()})
    kind = example.dtype.kind
    high = 1 if kind == "b" else (jnp.iinfo if kind == "i" else jnp.finfo)(example.dtype).max
    return _classes().Box(0, high, example.shape, example.dtype)
