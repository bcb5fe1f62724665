"""Arrays with a row for each user and a column for each draw, which a device takes as vectors."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.platform import on_cpu

_ROWS_AT_ONCE = 32
_MAX_PIECES = 8
_SLABS = 16


def to_bits(values: Array) -> Array:
    """Non-negative floats order as their bits do. NaN and negative ones lie above infinity."""
    return lax.bitcast_convert_type(values, jnp.dtype(f"uint{8 * values.dtype.itemsize}"))


def to_float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))


def row_of(rows: Array, row: Array) -> Array:
    """Each draw's own `row`; the first for a negative one."""
    return jnp.take_along_axis(rows, jnp.maximum(row, 0)[None], axis=0, mode="clip")[0]


def row_major(rows: Array) -> Array:
    """The same array, stored row after row. XLA would leave a transposed one as it lay."""
    return lax.optimization_barrier(rows.ravel()).reshape(rows.shape)


def reduce_together(terms: Sequence[tuple[Any, Array]]) -> list[Array]:
    """Each vector of integers reduced by its `jnp.add` or `jnp.minimum`, all in one pass."""
    operations, vectors = zip(*terms, strict=True)
    starts = [x.dtype.type(0 if op is jnp.add else jnp.iinfo(x.dtype).max) for op, x in terms]

    def combine(first: list[Array], second: list[Array]) -> list[Array]:
        return [op(a, b) for op, a, b in zip(operations, first, second, strict=True)]

    return lax.reduce(list(vectors), starts, combine, [0])


def in_one_pass(arrays: list[Array]) -> list[Array]:
    """The same arrays, of one shape, with the work that they share done once.

    On a CPU only a reduction has several results, so this is one that keeps the last of two copies.
    """
    if not on_cpu():
        return arrays
    twice = [jnp.broadcast_to(x, (2, *x.shape)) for x in arrays]
    return lax.reduce(twice, [x.dtype.type(0) for x in arrays], lambda _, last: last, [0])


def materialised(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, computed once and stored, where XLA would fuse it into each reader.

    A CPU fuses across a barrier, but not out of a branch, so it gets one that is always taken.
    """
    if not on_cpu():
        return lax.optimization_barrier(function(*lax.optimization_barrier(arguments)))
    function = jax.jit(function)  # traced once, for its shapes and for the branch

    def never(*arguments: Any) -> Any:
        # Inside shard_map, a result varies by device as the arguments do.
        like = sum(jnp.zeros_like(x, jnp.int32, ()) for x in jax.tree.leaves(arguments))
        shapes = jax.eval_shape(function, *arguments)
        return jax.tree.map(lambda x: jnp.zeros_like(like, x.dtype, x.shape), shapes)

    return lax.cond(lax.optimization_barrier(True), function, never, *arguments)


def over_draws(operation: Any, values: Array) -> Array:
    """`operation.reduce` along the last axis. A CPU vectorises it only if it is folded first."""

    def folded(values: Array) -> Array:
        return operation.reduce(values.reshape(*values.shape[:-1], -1, _ROWS_AT_ONCE), axis=-2)

    if on_cpu() and values.shape[-1] % _ROWS_AT_ONCE == 0:
        values = materialised(folded, values)
    return operation.reduce(values, axis=-1)


def reduce_rows(operation: Any, term: Callable[..., Array], *arrays: Array) -> Array:
    """`operation.reduce(term(*arrays))` down the rows, for `jnp.minimum`, `maximum` or `add`.

    On a CPU, XLA reduces over 32 rows several times more slowly, so they are taken in pieces.
    """

    def reduced(values: Array) -> Array:
        return operation.reduce(values, axis=0).astype(values.dtype)

    def pieces(height: int) -> list[Array]:
        return [term(*(x[top : top + height] for x in arrays)) for top in range(0, rows, height)]

    rows = len(arrays[0])
    count = -(-rows // _ROWS_AT_ONCE)
    if count == 1 or not on_cpu():
        return reduced(term(*arrays))
    if count <= _MAX_PIECES:
        return functools.reduce(operation, map(reduced, pieces(-(-rows // count))))
    slabs = pieces(rows // _SLABS)  # the last may be a short one
    folded = [functools.reduce(operation, slabs[:_SLABS]), *slabs[_SLABS:]]
    return functools.reduce(operation, map(reduced, folded))


# Sums, minima, sorts and picks down a first axis, where each draw is a column.
#
# A CPU makes vectors of the draws only if these are written out, and if `materialised` keeps XLA
# from repeating them inside whatever reads them.


_WRITTEN_OUT = 16
_RANKED = 128  # so many keys are quicker to compare in pairs than to sort


def over_first_axis(operation: Any, values: Array) -> Array:
    if len(values) > _WRITTEN_OUT:
        return operation.reduce(values, 0)
    return functools.reduce(operation, values)


def running(operation: Any, values: Array) -> Array:
    """`operation.accumulate` down the first axis."""
    if len(values) > _WRITTEN_OUT:
        return lax.associative_scan(operation, values)
    place, total = lax.broadcasted_iota(jnp.int32, values.shape, 0), values[:1]
    for row in range(1, len(values)):  # rows that were stacked would become branches in a loop
        total = jnp.where(place >= row, operation(total, values[row][None]), total)
    return total


def sum_below(values: Array) -> Array:
    """For each row, the sum of those after it."""
    if len(values) > _WRITTEN_OUT:
        shifted = jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])
        return lax.associative_scan(jnp.add, shifted, reverse=True)
    place, total = lax.broadcasted_iota(jnp.int32, values.shape, 0), jnp.zeros_like(values)
    for row in range(len(values) - 1, 0, -1):
        total += jnp.where(place < row, values[row][None], 0)
    return total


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
