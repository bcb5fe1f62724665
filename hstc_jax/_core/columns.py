"""Sums, minima, sorts and picks down a first axis, where each draw is a column.

A CPU makes vectors of the draws only if these are written out, and if `materialised` keeps XLA from
repeating them inside whatever reads them.
"""

import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.rows import materialised

_WRITTEN_OUT = 16
_RANKED = 128  # so many keys are quicker to compare in pairs than to sort


def over_first_axis(operation: Any, values: Array) -> Array:
    if len(values) > _WRITTEN_OUT:
        return operation.reduce(values, 0)
    return functools.reduce(operation, values)


def running(operation: Any, values: Array, reverse: bool = False) -> Array:
    """`operation.accumulate` down the first axis, or up it."""
    if len(values) > _WRITTEN_OUT:
        return lax.associative_scan(operation, values, reverse)
    way = -1 if reverse else 1
    return jnp.stack(list(itertools.accumulate(list(values)[::way], operation))[::way])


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


def by_falling(keys: Array) -> Array:
    """The indices that sort each column, with equal keys in their given order."""
    if len(keys) > _RANKED:
        return jnp.argsort(-keys, axis=0).astype(jnp.int32)
    # Stored, because XLA could round a key in two ways if it worked it out for each comparison.
    keys, row = materialised(jnp.asarray, keys), lax.broadcasted_iota(jnp.int32, keys.shape, 0)

    def counted(place: Array, other: Any) -> Array:
        key = keys[other][None]
        return place + ((key > keys) | ((key == keys) & (other < row))).astype(jnp.int32)

    place = jnp.zeros_like(keys, jnp.int32)
    if len(keys) <= _WRITTEN_OUT:
        place = functools.reduce(counted, range(len(keys)), place)
    else:
        place = lax.fori_loop(jnp.int32(0), jnp.int32(len(keys)), lambda i, x: counted(x, i), place)
    return scattered(row, place, len(keys))


def scattered(values: Array, index: Array, length: int) -> Array:
    """Columns of this `length`, with the `values` at their `index`, and 0 elsewhere. -1 is none."""
    values, index = jnp.broadcast_arrays(values, index)
    empty = jnp.zeros_like(values, shape=(length, *values.shape[1:]))
    if len(values) > _WRITTEN_OUT:
        index = jnp.where(index < 0, length, index)
        return jnp.put_along_axis(empty, index, values, 0, inplace=False, mode="drop")
    row = lax.broadcasted_iota(jnp.int32, empty.shape, 0)
    for value, at in zip(values, index, strict=True):
        empty = jnp.where(row == at[None], value[None], empty)
    return empty


def of_each(values: Array, index: Array) -> Array:
    """Each draw's own `index`, along the axis that is first in `index`."""
    axis = values.ndim - index.ndim
    length, draws = values.shape[axis], values.shape[axis + 1 :]
    shape = (*values.shape[:axis], len(index), *jnp.broadcast_shapes(draws, index.shape[1:]))
    if length > _WRITTEN_OUT:  # a flat gather, as any other would make XLA transpose its operand
        rest = math.prod(draws)
        places = index * rest + lax.iota(jnp.int32, rest).reshape(1, *draws)
        rows = lax.iota(jnp.int32, math.prod(values.shape[:axis])) * (length * rest)
        flat = (rows[:, None] + places.reshape(1, -1)).ravel()
        return values.ravel().at[flat].get(mode="promise_in_bounds").reshape(shape)
    index = index.reshape((1,) * axis + index.shape)
    taken = jnp.broadcast_to(lax.index_in_dim(values, 0, axis), shape)
    for place in range(1, length):
        taken = jnp.where(index == place, lax.index_in_dim(values, place, axis), taken)
    return taken
