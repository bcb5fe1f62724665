"""Number the K-subsets of a range, so that a block of them comes from a block of integers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from hstc_jax._core.arguments import static_count

MAX_SUBSETS = 2**30


def binomials(items: int, largest: int) -> Int[Array, "sizes counts"]:
    """`table[k, n]` is C(n, k), held at `MOST_SUBSETS + 1` so that it fits int32."""
    table = np.zeros((largest + 1, items + 1), np.int64)
    table[0] = 1
    for size in range(1, largest + 1):
        table[size, 1:] = np.minimum(np.cumsum(table[size - 1, :-1]), MAX_SUBSETS + 1)
    return jnp.asarray(table, jnp.int32)


def pop_largest(table: Array, size: Array | int, number: Array) -> tuple[Array, Array]:
    """The largest member of `size`-subset `number`, and the number of the subset left."""
    row = table[size]
    member = jnp.searchsorted(row, number, side="right").astype(jnp.int32) - 1
    return member, number - row[member]


def _subsets(numbers: Array, count: Array, items: int, size: int) -> Array:
    table = binomials(items, size)

    def member(numbers: Array, k: Array) -> tuple[Array, Array]:
        return pop_largest(table, jnp.maximum(count - k, 1), numbers)[::-1]

    return lax.scan(member, numbers, jnp.arange(size, dtype=jnp.int32))[1]


def _orders(numbers: Array, count: Array, items: int, size: int) -> Array:
    """Digit k says which of the items not yet listed takes place k."""
    place = np.arange(size, dtype=np.int32)

    def digit(number: Array, k: Any) -> tuple[Array, Array]:
        return lax.div(number, items - k), lax.rem(number, items - k)

    def make_room(orders: Array, k: Any) -> tuple[Array, None]:
        moves = (place[:, None] > k) & (orders >= orders[k][None])
        return orders + moves.astype(jnp.int32), None

    return lax.scan(make_room, lax.scan(digit, numbers, place)[1], place, reverse=True)[0]


class Enumeration(NamedTuple):
    """Every choice from so many `items` for up to `size` places, `in_every_order` or in one.

    Where a count has more choices than `most`, none is tried.
    """

    items: int
    size: int
    in_every_order: bool
    most: int

    @property
    def totals(self) -> list[int]:
        ways = math.perm if self.in_every_order else math.comb
        return [n * (n <= self.most) for n in (ways(self.items, k) for k in range(self.size + 1))]

    def least(
        self, cost: Callable[[Array], Array], count: Array, at_once: int, like: Array
    ) -> tuple[Array, Array]:
        """The least `cost` of a choice of `count`, and that choice; inf if there is none.

        `cost` takes (places, choices), where `items` stands for an empty place.
        """
        total, block = (
            jnp.asarray(self.totals, jnp.int32)[count],
            min(max(1, *self.totals), at_once),
        )
        used = jnp.arange(self.size, dtype=jnp.int32)[:, None] < count

        def try_block(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            numbers = jnp.minimum(index * block + jnp.arange(block, dtype=jnp.int32), total - 1)
            listed = (_orders if self.in_every_order else _subsets)(numbers, count, *self[:2])
            costs = cost(choices := jnp.where(used, listed, self.items))
            choice = jnp.where(costs.min() < best[0], choices[:, costs.argmin()], best[1])
            return jnp.minimum(costs.min(), best[0]), choice

        start = jnp.full_like(like, jnp.inf), 0 * count + jnp.full(self.size, self.items, jnp.int32)
        return lax.fori_loop(jnp.int32(0), -(-total // block), try_block, start)


def checked_limit(max_subsets: int) -> int:
    return static_count("max_subsets", max_subsets, most=MAX_SUBSETS)
