"""Number the K-subsets of a range, so that a block of them comes from a block of integers."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

MOST_SUBSETS = 2**30


def binomials(items: int, largest: int) -> Int[Array, "sizes counts"]:
    """`table[k, n]` is C(n, k), held at `MOST_SUBSETS + 1` so that it fits int32."""
    table = np.zeros((largest + 1, items + 1), np.int64)
    table[0] = 1
    for size in range(1, largest + 1):
        table[size, 1:] = np.minimum(np.cumsum(table[size - 1, :-1]), MOST_SUBSETS + 1)
    return jnp.asarray(table, jnp.int32)


def pop_largest(table: Array, size: Array | int, number: Array) -> tuple[Array, Array]:
    """The largest member of `size`-subset `number`, and the number of the subset left."""
    row = table[size]
    member = jnp.searchsorted(row, number, side="right").astype(jnp.int32) - 1
    return member, number - row[member]


def check_limit(max_subsets: int) -> None:
    if max_subsets > MOST_SUBSETS:
        raise ValueError(f"max_subsets can be {MOST_SUBSETS:,} at most, but it is {max_subsets:,}")
