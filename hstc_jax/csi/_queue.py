"""Unequal targets: a draw's users in the one order that can be best, and the way back from it.

User i bears later users of total SNR S_i/g_i − 1. So its own SNR and theirs must not pass its limit
d_i = S_i·(1 + 1/g_i) − 1. That is scheduling on one machine with due dates, where a set that has
any feasible order has that of falling d.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from hstc_jax._core.blocks import block_size, flatten, search_blocks, unflatten
from hstc_jax._core.domains import POSITIVE, SNR
from hstc_jax._core.elementary import accurate_divide
from hstc_jax._core.slots.found import Found
from hstc_jax._core.slots.request import Request, good_target, target_sinr, targets_carried


class Queue(NamedTuple):
    """Users by falling limit, with the later SNR that each `bears`: negative if it never can.

    A schedule has from `fewest` to `most` users, whose weights add up to `room` at most.
    """

    snr: Float[Array, "... users"]
    bears: Float[Array, "... users"]
    weight: Float[Array, "... users"]
    room: Array
    relay_snr: Array
    fewest: Array
    most: Array


class Choice(NamedTuple):
    """`taken` follows the queue."""

    taken: Bool[Array, "... users"]
    total: Array
    proven: Array


def schedule_queues(
    choose: Callable[..., Choice], request: Request, width: int, *settings: Array
) -> tuple[Found, Array]:
    """`choose(queues, *settings)` on blocks of draws, and whether each choice is proven."""
    assert request.weights is not None
    batch, users, asked = request.batch, request.snr.shape[-1], request.num_scheduled

    def on_block(
        snr: Array, weight: Array, rate: Array, link: Array, asked: Any, margin_db: Any, *rest: Any
    ) -> Any:
        valid = (SNR.holds(snr) & POSITIVE.holds(weight)).all(1)
        valid &= good_target(rate, link, margin_db) & (True if asked is None else asked >= 0)
        margin_db = None if margin_db is None else margin_db[:, None]
        bears = accurate_divide(snr, target_sinr(rate[:, None] * weight, margin_db)) - 1
        bears = jnp.where(valid[:, None] & (snr > 0), bears, -1)
        bears = jnp.minimum(bears, jnp.finfo(snr.dtype).max)
        index = lax.broadcasted_iota(jnp.int32, snr.shape, 1)
        *_, index = lax.sort((-(snr + bears), -snr, index), num_keys=3)
        fewest = jnp.zeros_like(index[:, 0]) if asked is None else asked
        queue = Queue._make(
            [
                *(jnp.take_along_axis(x, index, 1) for x in (snr, bears, weight)),
                *(targets_carried(rate, link), link, jnp.maximum(fewest, 1)),
                fewest + (users if asked is None else 0),
            ]
        )
        choice = choose(queue, *rest)
        return _located(choice, index, valid), choice.proven & valid

    rows = (
        *(flatten(x, batch, 1) for x in (request.snr, request.weights)),
        *jax.tree.map(
            lambda x: flatten(x, batch),
            (request.rate, request.relay_snr, asked, request.margin_db, *settings),
        ),
    )
    return unflatten(search_blocks(on_block, block_size(width), *rows), batch)


def _located(choice: Choice, index: Array, valid: Array) -> Found:
    def placed(start: Array, places: Array, values: Array) -> Array:
        return start.at[places].set(values, mode="drop")

    position = jnp.where(choice.taken, jnp.cumsum(choice.taken, 1, jnp.int32) - 1, index.shape[1])
    order = jax.vmap(placed)(jnp.full_like(index, -1), position, index)
    mask = jax.vmap(placed)(choice.taken, index, choice.taken)
    return Found(order, mask, choice.taken.sum(1, dtype=jnp.int32), choice.total, valid)
