"""The compiled step: a run of trial blocks over every grid point of one shape, on all devices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from hstc_jax._blocks import tiled
from hstc_jax.sweep._keys import TrialKeys
from hstc_jax.sweep._study import Column, Experiment

AXIS = "trials"

_MAX_BLOCKS_A_CALL = 256
_MAX_SUMS_A_CALL = 2**16


class Layout(NamedTuple):
    """Everything that the compiled code depends on, apart from array shapes."""

    experiment: Experiment
    columns: tuple[Column, ...]
    block_size: int
    dtype: str


def blocks_a_call(points: int, columns: int) -> int:
    """The most blocks that one device works through in a call, which bounds the output."""
    return max(1, min(_MAX_BLOCKS_A_CALL, _MAX_SUMS_A_CALL // (points * columns)))


@functools.partial(jax.jit, static_argnums=0)
def _measure_first_point(experiment: Experiment, points: Any) -> dict[Column, Array]:
    draws = experiment.draw(TrialKeys(jnp.uint32(0), jnp.arange(2, dtype=jnp.uint32)))
    return experiment.measure(draws, jax.tree.map(lambda values: values[0], points))


def column_types(experiment: Experiment, points: Any) -> dict[Column, jax.ShapeDtypeStruct]:
    return _measure_first_point.eval_shape(experiment, points)


def _block_sums(columns: list[Array], counted: Array, dtype: str) -> Array:
    """For each column a centre, and the sums of the deviations from it and of their squares.

    Deviations keep their precision in float32. A count gets a whole centre, so its sums are exact.
    """
    is_count = np.array([not jnp.issubdtype(column.dtype, jnp.floating) for column in columns])
    values, counted = jnp.stack([column.astype(dtype) for column in columns]), counted[None]
    from_first = jnp.where(counted, values - values[:, :1], 0)
    centre = values[:, 0] + _total(from_first) / jnp.maximum(tiled(counted[0]).sum(), 1).astype(
        dtype
    )
    centre = jnp.where(is_count, jnp.round(centre), centre)
    deviation = jnp.where(counted, values - centre[:, None], 0)
    return jnp.stack([centre, _total(deviation), _total(jnp.square(deviation))], axis=1)


def _total(values: Array) -> Array:
    """Sum the last axis, first across its slices: a CPU adds those as vectors."""
    slices = max(count for count in range(1, 33) if values.shape[-1] % count == 0)
    return values.reshape(len(values), slices, -1).sum(1).sum(1)


@functools.partial(jax.jit, static_argnums=(0, 1))
def step(
    layout: Layout, mesh: Mesh, points: Any, active: Array, seed: Array, start: Array, stop: Array
) -> Array:
    """Sums of trials `start` to `stop`, of shape (devices, blocks, points, columns, 3).

    Block j·devices + d goes to device d. Inactive points and unused blocks hold zeros.
    """
    experiment, columns, block_size, dtype = layout
    stride = mesh.size * block_size

    def on_device(points: Any, active: Array, seed: Array, start: Array, stop: Array) -> Array:
        first = start + lax.axis_index(AXIS).astype(jnp.uint32) * block_size
        nothing = jnp.zeros((len(columns), 3), dtype)

        def add_block(index: Array, sums: Array) -> Array:
            trials = first + index * stride + jnp.arange(block_size, dtype=jnp.uint32)
            draws = experiment.draw(TrialKeys(seed, trials))

            def at_point(point: Any) -> Array:
                values = experiment.measure(draws, point)
                return _block_sums([values[column] for column in columns], trials < stop, dtype)

            def if_active(row: tuple[Any, Array]) -> Array:
                return lax.cond(row[1], at_point, lambda _: nothing, row[0])

            return sums.at[index].set(lax.map(if_active, (points, active)))

        blocks = (jnp.maximum(stop, first) - first + (stride - 1)) // stride
        shape = (blocks_a_call(len(active), len(columns)), len(active), *nothing.shape)
        return lax.fori_loop(jnp.uint32(0), blocks, add_block, jnp.zeros(shape, dtype))[None]

    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,
    )
    return sharded(points, active, seed, start, stop)
