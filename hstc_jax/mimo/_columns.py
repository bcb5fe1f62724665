"""Sums, minima and picks down a first axis, where each draw is a column.

A CPU makes vectors of the draws only if these are written out, and if `materialised` keeps XLA from
repeating them inside whatever reads them.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.rows import materialised

_WRITTEN_OUT = 16


def over_first_axis(operation: Any, values: Array) -> Array:
    if len(values) > _WRITTEN_OUT:
        return operation.reduce(values, 0)
    return functools.reduce(operation, values)


def lowest(values: Array) -> Array:
    while len(values) > _WRITTEN_OUT:
        size = -(-len(values) // _WRITTEN_OUT * 2)
        starts = (min(start, len(values) - size) for start in range(0, len(values), size))
        values = functools.reduce(jnp.minimum, (values[start : start + size] for start in starts))
    return over_first_axis(jnp.minimum, values)


def first_true(flags: Array) -> Array:
    """The last index if there is none."""
    return lowest(jnp.where(flags, lax.broadcasted_iota(jnp.int32, flags.shape, 0), len(flags) - 1))


def least(values: Array) -> tuple[Array, Array]:
    """The first index of the least, and that value."""
    value = materialised(lowest, values)
    return materialised(
        lambda values, value: first_true(values == value[None]), values, value
    ), value


def of_each(values: Array, index: Array) -> Array:
    """Each draw's own `index`, along the axis that is first in `index`."""
    axis = values.ndim - index.ndim
    length, shape = values.shape[axis], values.shape[:axis] + index.shape
    if length > _WRITTEN_OUT:  # a flat gather, as any other would make XLA transpose its operand
        rest = math.prod(index.shape[1:])
        places = index.reshape(-1, rest) * rest + lax.iota(jnp.int32, rest)[None]
        rows = lax.iota(jnp.int32, math.prod(values.shape[:axis])) * (length * rest)
        flat = (rows[:, None] + places.reshape(1, -1)).ravel()
        return values.ravel().at[flat].get(mode="promise_in_bounds").reshape(shape)
    index = index.reshape((1,) * axis + index.shape)
    taken = jnp.broadcast_to(lax.index_in_dim(values, 0, axis), shape)
    for place in range(1, length):
        taken = jnp.where(index == place, lax.index_in_dim(values, place, axis), taken)
    return taken
