"""Arrays with a row for each user and a column for each draw, which a device takes as vectors."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.platform import on_cpu

_ROWS_AT_ONCE = 32
_MOST_PIECES = 8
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
    if count <= _MOST_PIECES:
        return functools.reduce(operation, map(reduced, pieces(-(-rows // count))))
    slabs = pieces(rows // _SLABS)  # the last may be a short one
    folded = [functools.reduce(operation, slabs[:_SLABS]), *slabs[_SLABS:]]
    return functools.reduce(operation, map(reduced, folded))
