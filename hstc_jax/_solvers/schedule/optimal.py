"""The optimum of Problem 2(a), by depth-first branch and bound."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from hstc_jax._core.batched import batched_jit
from hstc_jax._core.blocks import until_finished
from hstc_jax._core.domains import NON_NEGATIVE
from hstc_jax._core.rows import to_bits, to_float
from hstc_jax._core.slots import REQUEST_NDIM, Found, Request
from hstc_jax._solvers.schedule.gius import gius_picks
from hstc_jax._solvers.schedule.picks import Picks, Schedule, finish, locate
from hstc_jax._solvers.schedule.search import Problem, each_block
from hstc_jax._solvers.schedule.unequal import branch_and_bound
from hstc_jax._solvers.schedule.weakest_chain import Chain, weakest_chain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OptimalSchedule(Schedule):
    """A `Schedule` from `optimal`, which also says whether it is proven to be the best.

    Attributes:
        proven: (...) whether the search ended within `max_nodes`.
    """

    proven: Bool[Array, "*batch"]


@batched_jit(core_ndim=(REQUEST_NDIM, 0, 0))
def optimal_schedule(request: Request, max_nodes: Array, tolerance: Array) -> OptimalSchedule:
    if request.weights is not None:
        best, proven = branch_and_bound(request, max_nodes, tolerance)
        return OptimalSchedule(**vars(best), proven=proven)

    def on_block(problem: Problem, nodes: Array, slack: Array) -> tuple[Found, Array]:
        problem = problem._replace(valid=problem.valid & NON_NEGATIVE.holds(slack))
        picks, proven = best_picks(problem, weakest_chain(problem), nodes, slack)
        return locate(problem, picks), proven & problem.valid

    found, proven = each_block(on_block, request, max_nodes, tolerance)
    return OptimalSchedule(**vars(finish(request, found)), proven=proven)


class _Tree(NamedTuple):
    """What stays fixed in one draw's search. Users are ranked from the strongest."""

    ranked: Array
    sum_from: Array
    next_weaker: Array
    chain: Chain
    inverse_sinr: Array
    max_nodes: Array
    tolerance: Array


class _Walk(NamedTuple):
    """The path so far. Entry r of each array belongs to the user with r others after it."""

    row: Array
    cursor: Array
    rank: Array
    budget: Array
    total: Array
    best_rank: Array
    best_total: Array
    nodes: Array


def _open(tree: _Tree, walk: _Walk) -> Array:
    # The optimum holds the strongest user, so climbing back to it ends the search.
    return walk.row < tree.chain.length - 1


def _running(tree: _Tree, walk: _Walk) -> Array:
    return _open(tree, walk) & (walk.nodes < tree.max_nodes)


def _step(tree: _Tree, walk: _Walk) -> _Walk:
    """Try the next user at this depth: descend past it, or climb if it cannot beat the best."""
    row, size = walk.row, tree.ranked.shape[0]

    def at(values: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)

    budget, total = at(walk.budget, row), at(walk.total, row)
    too_strong = tree.ranked > budget - 1 - at(tree.chain.sum_below, row)
    rank = jnp.maximum(walk.cursor, too_strong.sum(dtype=jnp.int32))
    snr = at(tree.ranked, rank)
    running = _running(tree, walk)
    allowed = running & (rank < size) & (snr >= at(tree.chain.snr, row))

    # The bound falls with the user's SNR, so the first failure rules out all weaker users too.
    budget_after = jnp.minimum(budget - snr, snr * tree.inverse_sinr)
    next_strongest = at(tree.sum_from, rank + 1) - at(tree.sum_from, rank + 1 + row)
    bound = total + snr + jnp.minimum(budget_after - 1, next_strongest)
    descend = allowed & (row > 0) & (bound > walk.best_total * (1 + tree.tolerance))
    improved = allowed & (row == 0) & (total + snr > walk.best_total)

    rows = jnp.arange(size, dtype=jnp.int32)
    ranks, below = jnp.where(rows == row, rank, walk.rank), rows == row - 1
    return _Walk(
        jnp.where(descend, row - 1, row + running.astype(jnp.int32)),
        # An equal user would only repeat the branch just searched.
        jnp.where(descend, rank + 1, at(tree.next_weaker, at(walk.rank, row + 1))),
        ranks,
        jnp.where(below, budget_after, walk.budget),
        jnp.where(below, total + snr, walk.total),
        jnp.where(improved, ranks, walk.best_rank),
        jnp.where(improved, total + snr, walk.best_total),
        walk.nodes + running.astype(jnp.int32),
    )


def _search_tree(problem: Problem, chain: Chain, max_nodes: Array, tolerance: Array) -> _Tree:
    ranked = to_float(lax.sort(to_bits(problem.users.T), dimension=1, is_stable=False)[:, ::-1])
    size = ranked.shape[1]
    padded = jnp.pad(ranked, ((0, 0), (0, 1)))
    following = lax.broadcasted_iota(jnp.int32, ranked.shape, 1) + 1
    return _Tree(
        ranked,
        lax.cumsum(padded, 1, reverse=True),
        lax.cummin(jnp.where(padded[:, 1:] < ranked, following, size), 1, reverse=True),
        Chain(chain.snr.T, chain.sum_below.T, chain.length),
        problem.inverse_sinr,
        jnp.broadcast_to(max_nodes, chain.length.shape),
        jnp.broadcast_to(tolerance, chain.length.shape),
    )


def best_picks(
    problem: Problem, chain: Chain, max_nodes: Array, tolerance: Array
) -> tuple[Picks, Array]:
    greedy, tree = gius_picks(problem, chain), _search_tree(problem, chain, max_nodes, tolerance)
    ranks = jnp.zeros_like(tree.next_weaker)
    start = _Walk(
        row=jnp.maximum(chain.length - 2, 0),
        cursor=jnp.ones_like(chain.length),
        rank=ranks,
        budget=jnp.broadcast_to((problem.strongest * problem.inverse_sinr)[:, None], ranks.shape),
        total=jnp.broadcast_to(problem.strongest[:, None], ranks.shape),
        best_rank=ranks,
        best_total=greedy.total,
        nodes=jnp.zeros_like(chain.length),
    )
    end = until_finished(_step, _running, tree, start)
    best = jnp.take_along_axis(tree.ranked, end.best_rank, axis=1, mode="clip").T
    snr = jnp.where((end.best_total > greedy.total)[None], best, greedy.snr)
    proven = ~_open(tree, end) | (end.best_total >= problem.relay_snr)
    return Picks(snr, end.best_total, chain.length), proven
