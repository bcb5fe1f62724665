"""What a device keeps of a block of trials, of which the first `count` are wanted."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.rows import over_draws
from hstc_jax.sweep.engine._columns import Block
from hstc_jax.sweep.engine._tally import SAMPLE

# Squares of deviations below 1e-19 underflow in float32, so they are also summed this much larger.
MAGNIFIED = 2.0**62


def block_sums(columns: list[Block], count: Array) -> Array:
    """For each column, the mean of its first trials, a centre, and sums of deviations from that.

    The sums are of the deviations, their squares, and those magnified. An estimate adds the cube
    root of their cubes', and a count of undersampled trials. Deviations keep their precision in
    float32. A whole column gets a whole centre, so its sums are exact.
    """
    values, kinds = jnp.stack([x.values for x in columns]), [x.kind for x in columns]
    counted = jnp.arange(values.shape[1], dtype=jnp.uint32)[None] < count

    sample, first = values[:, :SAMPLE], values[:, :1]
    from_first = jnp.where(counted[:, :SAMPLE], sample - first, 0).sum(1)
    mean = first[:, 0] + from_first / jnp.minimum(count, sample.shape[1]).astype(values.dtype)
    centre = jnp.where(np.array([kind.whole for kind in kinds]), jnp.round(mean), mean)
    deviation = jnp.where(counted, values - centre[:, None], 0)
    terms = (deviation, jnp.square(deviation), jnp.square(deviation * MAGNIFIED))
    cubes = flagged = jnp.zeros_like(mean)
    if (estimated := np.flatnonzero([kind.estimated for kind in kinds])).size:
        cubes = cubes.at[estimated].set(_root_of_cubes(deviation[estimated]))
        flags = jnp.stack([x.undersampled for x in columns if x.undersampled is not None])
        flagged = flagged.at[estimated].set((flags & counted).sum(1, values.dtype))
    sums = (over_draws(jnp.add, x) for x in terms)
    return jnp.stack([mean, centre, *sums, cubes, flagged], axis=1)


def _root_of_cubes(deviation: Array) -> Array:
    """The cube of a rare event's probability would underflow."""
    largest = jnp.maximum(jnp.abs(deviation).max(1), jnp.finfo(deviation.dtype).tiny)
    return largest * jnp.cbrt(((deviation / largest[:, None]) ** 3).sum(1))


def in_float64(sums: np.ndarray) -> np.ndarray:
    """The first trials' mean, the centre, sums of three powers and the count, on the last axis."""
    *first, squares, magnified, root, flagged = np.moveaxis(sums.astype(np.float64), -1, 0)
    tiny = (squares < 1e-20) & np.isfinite(magnified)
    squares = np.where(tiny, magnified / MAGNIFIED**2, squares)
    return np.stack([*first, squares, root**3, flagged], -1)


def block_counts(values: Array, count: Array, edges: Sequence[float]) -> Array:
    """How many lie below the first edge, on it, up to each later one, and above the last."""
    limits = jnp.asarray(np.array(edges), values.dtype)
    place = jnp.searchsorted(limits, values, method="scan_unrolled") + (values >= limits[0])
    counted = jnp.arange(len(values), dtype=jnp.uint32) < count
    return jnp.zeros(len(edges) + 2, jnp.int32).at[place].add(counted.astype(jnp.int32))
