"""What a device keeps of a block of trials, of which the first `count` are wanted."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.rows import over_draws

# Squares of deviations below 1e-19 underflow in float32, so they are also summed this much larger.
MAGNIFIED = 2.0**62
_SAMPLE = 32  # the first trials of a block, whose mean is its centre


def block_sums(columns: list[Array], whole: list[bool], count: Array) -> Array:
    """For each column a centre, and the sums of its deviations, their squares, and those magnified.

    Deviations keep their precision in float32. A `whole` column gets a whole centre, so its sums
    are exact.
    """
    values = jnp.stack(columns)
    counted = jnp.arange(values.shape[1], dtype=jnp.uint32)[None] < count

    sample, first = values[:, :_SAMPLE], values[:, :1]
    from_first = jnp.where(counted[:, :_SAMPLE], sample - first, 0).sum(1)
    centre = first[:, 0] + from_first / jnp.minimum(count, sample.shape[1]).astype(values.dtype)
    centre = jnp.where(np.array(whole), jnp.round(centre), centre)
    deviation = jnp.where(counted, values - centre[:, None], 0)
    terms = (deviation, jnp.square(deviation), jnp.square(deviation * MAGNIFIED))
    return jnp.stack([centre, *(over_draws(jnp.add, x) for x in terms)], axis=1)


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
