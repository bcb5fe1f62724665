"""What a device keeps of a block of trials, of which the first `count` are wanted."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.compiler import each_apart
from hstc_jax._core.platform import on_cpu

# Squares of deviations below 1e-19 underflow in float32, so they are also summed this much larger.
MAGNIFIED = 2.0**62


def block_sums(columns: list[Array], whole: list[bool], count: Array) -> Array:
    """For each column a centre, and the sums of its deviations, their squares, and those magnified.

    Deviations keep their precision in float32. A `whole` column gets a whole centre, so its sums
    are exact. Trials are added first across slices, which a CPU adds as vectors.
    """
    size = len(columns[0])
    slices = max(n for n in range(1, 32) if size % n == 0) if on_cpu() else 1
    values = each_apart(jnp.stack, columns).reshape(len(columns), slices, -1)
    counted = jnp.arange(size, dtype=jnp.uint32).reshape(1, slices, -1) < count

    first = values[:, 0, :1]
    from_first = jnp.where(counted[:, 0], values[:, 0] - first, 0).sum(1)
    centre = first[:, 0] + from_first / jnp.minimum(count, size // slices).astype(values.dtype)
    centre = jnp.where(np.array(whole), jnp.round(centre), centre)
    deviation = jnp.where(counted, values - centre[:, None, None], 0)
    terms = (deviation, jnp.square(deviation), jnp.square(deviation * MAGNIFIED))
    return jnp.stack([centre, *(jnp.sum(x, 1).sum(1) for x in terms)], axis=1)


def in_float64(sums: np.ndarray) -> np.ndarray:
    """The centre and the two sums, on the last axis."""
    centre, deviations, squares, magnified = np.moveaxis(sums.astype(np.float64), -1, 0)
    tiny = (squares < 1e-20) & np.isfinite(magnified)
    return np.stack([centre, deviations, np.where(tiny, magnified / MAGNIFIED**2, squares)], -1)


def block_counts(values: Array, count: Array, edges: Sequence[float]) -> Array:
    """How many lie below the first edge, on it, up to each later one, and above the last."""
    limits = jnp.asarray(np.array(edges), values.dtype)
    place = jnp.searchsorted(limits, values, method="scan_unrolled") + (values >= limits[0])
    counted = jnp.arange(len(values), dtype=jnp.uint32) < count
    return jnp.zeros(len(edges) + 2, jnp.int32).at[place].add(counted.astype(jnp.int32))
