"""Algorithm 3, the alternating-optimisation iterative user scheduler (AOIUS)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import is_small
from hstc_jax._core.derivatives import known_value
from hstc_jax._core.domains import NON_NEGATIVE
from hstc_jax._core.elementary import divide, expm1
from hstc_jax._core.rows import reduce_together, to_bits, to_float
from hstc_jax._solvers.select.cost import Positions, coordinate, cost, places, positions
from hstc_jax._solvers.select.groups import Pool, Selection, each_choice, outage_of, pooled
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink

# Past so many mean SNRs, a CPU gains more by taking draws together than it loses in compiling.
_MAX_IN_TURN = 2**17


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AoiusSelection(Selection):
    """A `Selection` from `aoius`, with the course of its iteration.

    Attributes:
        history: (..., max_iterations + 1) the outage at the start and after each iteration. The
            last one fills the rest.
        iterations: (...) how many were run.
        converged: (...) whether the last changed the outage by `delta` or less.
    """

    history: Float[Array, "*batch steps"]
    iterations: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]


@batched_jit(core_ndim=(UPLINK_NDIM, 0, 1, 0, STATIC, STATIC))
def aoius_selection(
    uplink: Uplink, count: Array | None, keys: Array, delta: Array, size: int, most: int
) -> AoiusSelection:
    def one_draw(pool: Pool, rate: Array, count: Array, keys: Array, delta: Array) -> Any:
        end = _iterate(pool, positions(rate, count, size), keys, delta, most)
        judged = pool._replace(valid=pool.valid & NON_NEGATIVE.holds(delta))
        order = judged.order(end.chosen, count)
        valid = order[0] >= 0
        history = jnp.where(valid, end.history, jnp.nan)
        return order, history, end.iterations, valid & (end.change <= delta)

    def every_order(pool: Pool, rate: Array, count: Array, keys: Array, delta: Array) -> Array:
        return _iterate(pool, positions(rate, count, size), keys, delta, most, orders=True).history

    def history_of(uplink: Uplink, count: Array | None, *extra: Array) -> Array:
        wide = width + most * size
        orders = each_choice(every_order, uplink, count, size, wide, *extra, arrange=pooled)
        each = Uplink(uplink.mean_snr[..., None, :], None, uplink.rate[..., None])
        return outage_of(each, orders, count)

    groups = uplink.num_users
    width, extra = groups + 64 * size, (keys, jnp.broadcast_to(delta, uplink.batch))
    together = not is_small(math.prod(uplink.batch) * groups, _MAX_IN_TURN)
    order, history, *ending = each_choice(
        one_draw, uplink, count, size, width, *extra, arrange=pooled, together=together
    )
    history = known_value(history_of, history, uplink, count, *extra)
    return AoiusSelection(order, outage_of(uplink, order, count), history, *ending)


def _random_start(lots: Array, pool: Pool, count: Array) -> Array:
    """The keys of the strongest group and of `count` − 1 others at random, falling."""
    place, present = places(lots), pool.keys > 0

    def insert(taken: Array, numbers: Array) -> Array:
        left = jnp.maximum(pool.available - taken, 1).astype(jnp.uint32)
        among_left = (lots[taken] % left).astype(jnp.int32)
        at = ((place < taken) & (numbers - place <= among_left)).sum(dtype=jnp.int32)
        later = jnp.where(place == at, among_left + at, jnp.roll(numbers, 1))
        return jnp.where(place < at, numbers, later)

    # The groups that are present are numbered as they stand, round from the strongest.
    numbers = lax.fori_loop(jnp.int32(1), count, insert, 0 * pool.available + 0 * place)
    so_far = jnp.cumsum(present, dtype=jnp.int32)
    nth = (so_far[pool.keys.argmax()] - 1 + numbers) % jnp.maximum(pool.available, 1)
    keys = pool.keys[jnp.searchsorted(so_far, nth, "right")]
    falling = to_bits(lax.top_k(to_float(jnp.where(place < count, keys, 0)), len(lots))[0])
    return jnp.where(place < count, falling, falling[0])


def _around(pool: Pool, key: Array, counted: Array) -> tuple[Array, Array, Array]:
    """The least key at or above `key`, the greatest below it, and how many groups are `counted`.

    Unsigned differences wrap round, so a side with no group gives a key from the other.
    """
    gaps = [(jnp.minimum, pool.keys - key), (jnp.minimum, (key - 1) - pool.keys)]
    up, down, count = reduce_together([*gaps, (jnp.add, counted.astype(jnp.int32))])
    return key + up, (key - 1) - down, count


def _one_pass(pool: Pool, chosen: Array, where: Positions) -> Array:
    """Move positions 2 to K in turn, each to the free group that is nearest to its zero of h."""

    def move(k: Array, chosen: Array) -> Array:
        own, stronger = chosen[k], chosen[k - 1]
        weaker = jnp.where(k + 1 < where.num_used, chosen[(k + 1) % len(chosen)], 0)
        zero = coordinate(_lam(chosen), where, k).zero_of_h(*map(_lam, (stronger, own, weaker)))
        aim = to_bits(divide(1, zero))
        neighbour = jnp.where(aim > own, stronger, weaker)
        inside = jnp.clip(aim, weaker + 1, stronger - 1)
        above, below, equals = _around(pool, inside, pool.keys == neighbour)
        held = (where.used & (chosen == neighbour)).sum(dtype=jnp.int32)
        options = [(key, (key > weaker) & (key < stronger)) for key in (above, below)]
        options.append((neighbour, (neighbour > 0) & (equals > held)))  # a free equal of it
        for key, free in options:
            nearer = jnp.abs(_lam(key) - zero) < jnp.abs(_lam(own) - zero)
            own = jnp.where(free & nearer, key, own)
        return lax.dynamic_update_index_in_dim(chosen, own, k, 0)

    return lax.fori_loop(jnp.int32(1), where.num_used, move, chosen)


def _lam(keys: Array) -> Array:
    return divide(1, to_float(keys))


class _Course(NamedTuple):
    chosen: Array
    outage: Array
    change: Array
    iterations: Array
    history: Array


def _iterate(
    pool: Pool, where: Positions, keys: Array, delta: Array, most: int, orders: bool = False
) -> _Course:
    """`history` has the outages, or the `orders`, at the start and after each iteration."""
    key, count = jax.random.wrap_key_data(keys, impl="threefry2x32"), where.num_used
    chosen = _random_start(jax.random.bits(key, where.used.shape, jnp.uint32), pool, count)

    def record(chosen: Array, outage: Array) -> Array:
        return pool.order(chosen, count) if orders else outage

    def outage_at(chosen: Array) -> Array:
        total = cost(_lam(chosen), where)
        return jnp.where(total < jnp.inf, -expm1(-total), 1)

    def unsettled(state: _Course) -> Array:
        return (state.change > delta) & (state.iterations < most)

    def once_more(state: _Course) -> _Course:
        chosen = _one_pass(pool, state.chosen, where)
        outage, done = outage_at(chosen), state.iterations + 1
        history = lax.dynamic_update_index_in_dim(state.history, record(chosen, outage), done, 0)
        return _Course(chosen, outage, jnp.abs(outage - state.outage), done, history)

    outage = outage_at(chosen)
    first = record(chosen, outage)
    history = jnp.broadcast_to(first, (most + 1, *first.shape))
    start = _Course(chosen, outage, 1 - outage, jnp.zeros_like(pool.available), history)
    end = lax.while_loop(unsettled, once_more, start)
    earlier = places(history) < jnp.broadcast_to(end.iterations, history.shape)
    return end._replace(history=jnp.where(earlier, end.history, record(end.chosen, end.outage)))
