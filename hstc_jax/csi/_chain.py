"""The weakest chain: going up from the weakest user, take each one that is decodable.

It lies below every feasible schedule, user by user. So its length is the paper's K, and its
running sums are the least room that the users still to be scheduled can need.

Here and in the schedulers, `users` is a list of rows, from each draw's weakest user to its
strongest. The loops over it are written out when traced, and compile to one kernel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import select

from hstc_jax._core.rows import Rows
from hstc_jax._core.slots.request import Target


class Chain(NamedTuple):
    """For each user, whether it `joins`, and the number and sum W of the members below it.

    `length` is 0 if the request cannot be met. `under_top` is the sum of all members but the last.
    """

    joins: Rows
    count_below: Rows
    sum_below: Rows
    length: Array
    under_top: Array


def weakest_chain(users: Rows, target: Target, floor: Array | None = None) -> Chain:
    """Grow the chain from the users at or above `floor`, up to `target.most` long."""
    total = under_top = jnp.zeros_like(users[0])
    count = jnp.zeros_like(target.most)
    needed = jnp.maximum(target.sinr, jnp.finfo(total.dtype).tiny)  # no one absent may join
    needed = needed if floor is None else jnp.maximum(needed, floor)
    steps = []
    for snr in users:
        joins = (snr >= needed) & (count < target.most)
        steps.append((joins, count, total))
        needed = select(joins, target.sinr * (1 + (total + snr)), needed)
        under_top, total = select(joins, total, under_top), select(joins, total + snr, total)
        count = select(joins, count + 1, count)
    joined, count_below, sum_below = zip(*steps, strict=True)
    length = jnp.where(count >= target.fewest, count, 0)
    return Chain(joined, count_below, sum_below, length, under_top)


def under_strongest(users: Rows, target: Target, chain: Chain) -> Array:
    """The total SNR of the chain with the strongest user on top: Theorem 1's lower bound."""
    return jnp.where(chain.length > 0, users[-1] + chain.under_top, 0)
