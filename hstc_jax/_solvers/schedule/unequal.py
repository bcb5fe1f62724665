"""Unequal targets: GIUS and the optimum, as one walk down the queue.

User i tolerates later users of total SNR S_i/g_i − 1. So its own SNR and theirs must not pass its
limit d_i = S_i·(1 + 1/g_i) − 1. That is scheduling on one machine with due dates, where a set that
has any feasible order has that of falling d: the queue.

A table of the least SNR that r more users need takes the weakest chain's place. It is exact, so the
walk's first schedule is GIUS's, and comes with no step back. Only a satellite link that cannot
carry the weights, which is a knapsack, makes the walk turn back or try fewer users.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from hstc_jax._core.batched import batched_jit
from hstc_jax._core.blocks import (
    block_size,
    flatten,
    search_blocks,
    short_loops,
    unflatten,
    until_finished,
)
from hstc_jax._core.domains import MAX_WEIGHTED, NON_NEGATIVE, POSITIVE, SNR
from hstc_jax._core.elementary import accurate_divide
from hstc_jax._core.orders import tree_where
from hstc_jax._core.slots import REQUEST_NDIM, Found, Request, target_sinr, targets_carried
from hstc_jax._solvers.schedule.picks import Schedule, finish


class Queue(NamedTuple):
    """Users by falling limit, with the later SNR that each `tolerated`: negative if it never can.

    A schedule has from `fewest` to `most` users, whose weights add up to `room` at most.
    """

    snr: Float[Array, "... users"]
    tolerated: Float[Array, "... users"]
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
) -> tuple[Schedule, Array]:
    """`choose(queues, *settings)` on blocks of draws, and whether each choice is proven."""
    batch, users = request.batch, request.snr.shape[-1]
    if users > MAX_WEIGHTED:
        raise ValueError(f"rate_weights take {MAX_WEIGHTED:,} users at most, not {users:,}")

    def on_block(request: Any, settings: tuple[Array, ...]) -> tuple[Found, Array]:
        snr, rate, link, asked, weight, margin_db = request
        valid = (SNR.holds(snr) & POSITIVE.holds(weight)).all(1) & request.is_valid_target
        margin_db = None if margin_db is None else margin_db[:, None]
        tolerated = accurate_divide(snr, target_sinr(rate[:, None] * weight, margin_db)) - 1
        tolerated = jnp.where(valid[:, None] & (snr > 0), tolerated, -1)
        tolerated = jnp.minimum(tolerated, jnp.finfo(snr.dtype).max)
        index = lax.broadcasted_iota(jnp.int32, snr.shape, 1)
        *_, index = lax.sort((-(snr + tolerated), -snr, index), num_keys=3)
        queued = (jnp.take_along_axis(x, index, 1) for x in (snr, tolerated, weight))
        fewest = jnp.zeros_like(index[:, 0]) if asked is None else asked
        sizes = jnp.maximum(fewest, 1), fewest + (users if asked is None else 0)
        queue = Queue._make((*queued, targets_carried(rate, link), link, *sizes))
        choice = choose(queue, *settings)
        return _located(choice, index, valid), choice.proven & valid

    axes = jax.tree.broadcast((REQUEST_NDIM, 0), given := (request, settings))
    rows = jax.tree.map(lambda x, own: flatten(x, batch, own), given, axes)
    found, proven = unflatten(search_blocks(on_block, block_size(width), *rows), batch)
    return finish(request, found), proven


def _located(choice: Choice, index: Array, valid: Array) -> Found:
    def placed(start: Array, places: Array, values: Array) -> Array:
        return start.at[places].set(values, mode="drop")

    position = jnp.where(choice.taken, jnp.cumsum(choice.taken, 1, jnp.int32) - 1, index.shape[1])
    order = jax.vmap(placed)(jnp.full_like(index, -1), position, index)
    mask = jax.vmap(placed)(choice.taken, index, choice.taken)
    return Found(order, mask, choice.taken.sum(1, dtype=jnp.int32), choice.total, valid)


# To find a schedule of one size, on top of a step for each user. It covers every tree of 12 users.
_FIRST_NODES = 2**13


class _Tree(NamedTuple):
    """Tables whose entry [i, r] is about r users after user i.

    They hold the `least` SNR that a feasible set of those users has, and bounds on their
    `lightest` weight and `strongest` SNR.
    """

    queue: Queue
    least: Array
    lightest: Array
    strongest: Array
    max_nodes: Array
    tolerance: Array


class _Walk(NamedTuple):
    """The path to a schedule of `size` users. Entry r belongs to the user with r after it."""

    size: Array
    row: Array
    cursor: Array
    rank: Array
    budget: Array
    weight: Array
    total: Array
    best_rank: Array
    best_total: Array
    nodes: Array
    proven: Array


def _tables(queue: Queue) -> list[Array]:
    def add_user(tables: list[Array], user: tuple[Array, ...]) -> tuple[list[Array], list[Array]]:
        (least, lightest, strongest), (snr, tolerated, weight) = tables, user
        fits = least <= tolerated

        def with_it(table: Array, own: Array) -> Array:
            joined = jnp.where(fits, table + own, jnp.inf)
            return jnp.minimum(table, jnp.concatenate([table[:1], joined[:-1]]))

        longer = [with_it(least, snr), with_it(lightest, weight), -with_it(-strongest, -snr)]
        return longer, tables

    empty = jnp.full_like(queue.snr, jnp.inf).at[0].set(0)
    return lax.scan(add_user, [empty, empty, -empty], queue[:3], reverse=True)[1]


def _open(tree: _Tree, walk: _Walk) -> Array:
    return jnp.where(walk.best_total > 0, walk.row < walk.size, walk.size >= tree.queue.fewest)


def _running(tree: _Tree, walk: _Walk) -> Array:
    return _open(tree, walk) & ((walk.best_total == 0) | (walk.nodes < tree.max_nodes))


def _step(tree: _Tree, walk: _Walk) -> _Walk:
    """Take the next user that fits at this depth, or climb back if none does."""
    queue, row = tree.queue, walk.row
    index = jnp.arange(len(queue.snr), dtype=jnp.int32)
    least = tree.least[:, row]
    budget, weight, total = walk.budget[row], walk.weight[row], walk.total[row]
    # Rounding must not turn away the users that the table counted on.
    left = jnp.maximum(jnp.minimum(budget - queue.snr, queue.tolerated), least)
    bound = total + queue.snr + jnp.minimum(left, tree.strongest[:, row])
    fits = (index >= walk.cursor) & (least <= queue.tolerated) & (least + queue.snr <= budget)
    fits &= (queue.weight + tree.lightest[:, row]) + weight <= queue.room
    fits &= bound > walk.best_total * (1 + jnp.where(row > 0, tree.tolerance, 0))
    rank = jnp.where(fits, index, len(index)).min()

    taken = rank < len(index)
    descend, complete = taken & (row > 0), taken & (row == 0)
    ranks, below = jnp.where(index == row, rank, walk.rank), descend & (index == row - 1)
    moved = _Walk(
        walk.size,
        jnp.where(taken, row - descend.astype(jnp.int32), row + 1),
        jnp.where(taken, rank, walk.rank[row + 1]) + 1,
        ranks,
        jnp.where(below, left[rank], walk.budget),
        jnp.where(below, weight + queue.weight[rank], walk.weight),
        jnp.where(below, total + queue.snr[rank], walk.total),
        jnp.where(complete, ranks, walk.best_rank),
        jnp.where(complete, total + queue.snr[rank], walk.best_total),
        jnp.where(complete & (walk.best_total == 0), 0, walk.nodes + 1),
        walk.proven,
    )
    ended = moved.row >= moved.size
    spent = moved.nodes - len(index) >= jnp.maximum(tree.max_nodes, _FIRST_NODES)
    fewer = _start(tree, walk.size - 1, walk.proven & ended)
    new = tree_where((moved.best_total == 0) & (ended | spent), fewer, moved)
    return tree_where(_running(tree, walk), new, walk)


def _start(tree: _Tree, count: Array, proven: Array) -> _Walk:
    zeros, ranks = jnp.zeros_like(tree.queue.snr), jnp.zeros_like(tree.queue.snr, jnp.int32)
    none, budget = 0 * count, zeros + jnp.inf
    return _Walk(count, count - 1, none, ranks, budget, zeros, zeros, ranks, zeros[0], none, proven)


def _search_tree(queue: Queue, max_nodes: Array, tolerance: Array) -> tuple[_Tree, _Walk]:
    tree = _Tree._make((queue, *_tables(queue), max_nodes, tolerance))
    leads = tree.least <= queue.tolerated[:, None]
    leads &= queue.weight[:, None] + tree.lightest <= queue.room
    count = jnp.minimum(leads.any(0).sum(dtype=jnp.int32), queue.most)
    return tree, _start(tree, count, count >= 0)


def _choose(queues: Queue, max_nodes: Array, tolerance: Array) -> Choice:
    trees, starts = jax.vmap(_search_tree)(queues, max_nodes, tolerance)
    end = until_finished(_step, _running, trees, starts)
    index = jnp.arange(queues.snr.shape[1], dtype=jnp.int32)
    used = (index[None] < end.size[:, None]) & (end.best_total > 0)[:, None]
    taken = (jnp.where(used, end.best_rank, -1)[:, None] == index[None, :, None]).any(2)
    fills_link = (end.best_total > 0) & (end.best_total >= queues.relay_snr)
    return Choice(taken, end.best_total, end.proven & (fills_link | ~jax.vmap(_open)(trees, end)))


@batched_jit(core_ndim=(REQUEST_NDIM, 0, 0))
def branch_and_bound(
    request: Request, max_nodes: Array, tolerance: Array
) -> tuple[Schedule, Array]:
    """The best schedule within `max_nodes` steps after the first, and whether it is proven."""
    width = 3 * request.snr.shape[-1] ** 2
    request = request._replace(rate=jnp.where(NON_NEGATIVE.holds(tolerance), request.rate, jnp.nan))
    return schedule_queues(_choose, request, width, max_nodes, tolerance)


@short_loops()
def greedy(request: Request) -> Schedule:
    return branch_and_bound(request, jnp.int32(0), jnp.zeros((), request.snr.dtype))[0]
