"""The compiled step: a run of trial blocks over every grid point of one shape, on all devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from hstc_jax._compiler import each_apart
from hstc_jax._platform import on_cpu
from hstc_jax.sweep._keys import TrialKeys
from hstc_jax.sweep._study import Column, Experiment

AXIS = "trials"

_MAX_BLOCKS_A_CALL = 256
_MAX_SUMS_A_CALL = 2**15


class Layout(NamedTuple):
    """Everything that the compiled code depends on, apart from array shapes.

    `points_at_once` is None where grid points take turns, and finished ones are skipped.
    """

    experiment: Experiment
    block_size: int
    points_at_once: int | None
    blocks: int
    dtype: str


def most_blocks(points: int, schedulers: int) -> int:
    """The most blocks that one device works through in a call, which bounds the output."""
    return max(1, min(_MAX_BLOCKS_A_CALL, _MAX_SUMS_A_CALL // (points * schedulers)))


def _block_sums(columns: list[Array], count: Array, dtype: str) -> Array:
    """For each column a centre, and the sums of the deviations from it and of their squares.

    Deviations keep their precision in float32. A count gets a whole centre, so its sums are exact.
    The first `count` trials are added, first across slices, which a CPU adds as vectors.
    """
    is_count = np.array([not jnp.issubdtype(column.dtype, jnp.floating) for column in columns])
    size = len(columns[0])
    slices = max(n for n in range(1, 32) if size % n == 0) if on_cpu() else 1
    values = each_apart(jnp.stack, [column.astype(dtype) for column in columns])
    values = values.reshape(len(columns), slices, -1)
    counted = jnp.arange(size, dtype=jnp.uint32).reshape(1, slices, -1) < count

    first = values[:, 0, :1]
    from_first = jnp.where(counted[:, 0], values[:, 0] - first, 0).sum(1)
    centre = first[:, 0] + from_first / jnp.minimum(count, size // slices).astype(dtype)
    centre = jnp.where(is_count, jnp.round(centre), centre)
    deviation = jnp.where(counted, values - centre[:, None, None], 0)
    sums = (jnp.sum(x, 1).sum(1) for x in (deviation, jnp.square(deviation)))
    return jnp.stack([centre, *sums], axis=1)


def _where_wanted(function: Callable[[Any], Array], rows: Any, wanted: Array) -> Array:
    """`lax.map`, with zeros for the other rows. In a `while_loop`, JAX would lower unused code."""
    function = jax.jit(function)  # traced once, for its shape and for the branch

    def one(row: tuple[Any, Array]) -> Array:
        shape = jax.eval_shape(function, row[0])
        return lax.cond(row[1], function, lambda _: jnp.zeros_like(shape), row[0])

    return lax.map(one, (rows, wanted))


@functools.partial(jax.jit, static_argnums=(0, 1))
def step(
    layout: Layout, mesh: Mesh, points: Any, active: Array, seed: Array, start: Array, stop: Array
) -> dict[Column, Array]:
    """Each column's sums of trials `start` to `stop`, of shape (devices, blocks, points, 3).

    Block j·devices + d goes to device d. Unused blocks and inactive points hold nothing useful.
    """
    experiment, block_size, points_at_once, most, dtype = layout
    stride = mesh.size * block_size
    columns: list[Column] = []

    def at_point(draws: Any, count: Array, point: Any) -> Array:
        values = experiment.measure(draws, point)
        columns[:] = values
        return _block_sums(list(values.values()), count, dtype)

    def on_device(points: Any, active: Array, seed: Array, start: Array, stop: Array) -> Any:
        def on_block(first: Array) -> Array:
            keys = TrialKeys(seed, first + jnp.arange(block_size, dtype=jnp.uint32))
            draws = experiment.draw(keys, jax.tree.map(lambda values: values[0], points))
            sums = functools.partial(at_point, draws, stop - first)
            if points_at_once is None:
                return _where_wanted(sums, points, active)
            if points_at_once == len(active):
                return jax.vmap(sums)(points)
            return lax.map(sums, points, batch_size=points_at_once)

        first = start + lax.axis_index(AXIS).astype(jnp.uint32) * block_size
        index = jnp.arange(most, dtype=jnp.uint32)
        blocks = (jnp.maximum(stop, first) - first + (stride - 1)) // stride
        sums = _where_wanted(on_block, first + index * stride, index < blocks)
        return {column: sums[None, :, :, place] for place, column in enumerate(columns)}

    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,
    )
    return sharded(points, active, seed, start, stop)
