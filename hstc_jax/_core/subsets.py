"""Number the K-subsets of a range, so that a block of them comes from a block of integers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from hstc_jax._core.arguments import static_count
from hstc_jax._core.orders import tree_where

MAX_SUBSETS = 2**30


def _binomials(items: int, largest: int) -> Int[Array, "sizes counts"]:
    """`table[k, n]` is C(n, k), held at `MAX_SUBSETS + 1` so that it fits int32."""
    table = np.zeros((largest + 1, items + 1), np.int64)
    table[0] = 1
    for size in range(1, largest + 1):
        table[size, 1:] = np.minimum(np.cumsum(table[size - 1, :-1]), MAX_SUBSETS + 1)
    return jnp.asarray(table, jnp.int32)


def _orders(numbers: Array, items: int, size: int) -> Array:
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

    def total(self, count: Array) -> Array:
        return jnp.asarray(self.totals, jnp.int32)[count]

    def block(self, at_once: int) -> int:
        return min(max(1, *self.totals), max(1, at_once))

    def over_members(self, add: Any, start: Any, numbers: Array, count: Array) -> Any:
        """`add(state, place, member)` for the subsets with these `numbers`, the largest first."""
        table = _binomials(self.items, self.size)

        def pop(place: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            row = table[count - place]
            member = jnp.searchsorted(row, state[0], side="right").astype(jnp.int32) - 1
            return state[0] - row[member], add(state[1], place, member)

        return lax.fori_loop(jnp.int32(0), count, pop, (numbers, start))[1]

    def choices(self, numbers: Array, count: Array) -> Array:
        """Their places are on a new first axis, and `items` stands for an empty one."""
        if self.in_every_order:
            used = jnp.arange(self.size, dtype=jnp.int32)[:, None] < count
            return jnp.where(used, _orders(numbers, self.items, self.size), self.items)
        empty = jnp.full_like(numbers, self.items, shape=(self.size, *numbers.shape))
        return self.over_members(lambda x, at, new: x.at[at].set(new), empty, numbers, count)

    def least(
        self, cost: Callable[[Array], Array], count: Array, at_once: int, like: Array
    ) -> tuple[Array, Array]:
        """The least `cost` of the `choices` of `count`, and that choice; inf if there is none."""
        start = jnp.full_like(like, jnp.inf), 0 * count + jnp.full(self.size, self.items, jnp.int32)
        return self._least(cost, self.choices, count, at_once, start)

    def least_number(
        self, cost: Callable[[Array], Array], count: Array, at_once: int, like: Array
    ) -> tuple[Array, Array]:
        """`least` for a `cost` that takes the choices' numbers, and so need not list them.

        Each may have a cost for every element of `like`. If none is finite, the last number stands.
        """
        last = jnp.zeros_like(like, jnp.int32) + self.total(count) - 1
        start = jnp.full_like(like, jnp.inf), last
        return self._least(cost, lambda numbers, _: numbers, count, at_once, start)

    def _least(self, cost: Any, listed: Any, count: Array, at_once: int, start: Any) -> Any:
        total, block = self.total(count), self.block(at_once)

        def try_block(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            numbers = jnp.minimum(index * block + jnp.arange(block, dtype=jnp.int32), total - 1)
            costs = cost(tried := listed(numbers, count))
            found = costs.min(0), tried[..., costs.argmin(0)]
            return tree_where(found[0] < best[0], found, best)

        return lax.fori_loop(jnp.int32(0), -(-total // block), try_block, start)


def checked_limit(max_subsets: int) -> int:
    return static_count("max_subsets", max_subsets, most=MAX_SUBSETS)
