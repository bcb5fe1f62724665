"""The exact optimum of Problem 3, by a recursion over convex hulls.

The groups are visited from the strongest. A partial choice of k groups matters to the rest only
through B_k and its cost so far. What is still to come is concave in B_k, and rises by at least g·(1
+ g)^(K−k) per unit of it. Counting that part at once, only choices on the falling side of the lower
convex hull of (B, cost) can lead to the optimum. Most of those are pruned, because a bound shows
that they cannot beat a good choice that is found first. Where there are only a few choices, all are
tried, which compiles in a fraction of the time.

That bound is on what the rest of a partial choice must cost. The least cost of the later positions
is concave and rising in the load so far, Σ λ_k·growth_k. So it lies above its chords, and a
recursion on a grid of loads can only fall short of it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import each_row
from hstc_jax._core.elementary import divide, exp, log, log1p
from hstc_jax._core.orders import tree_where
from hstc_jax._solvers.select.cost import Positions, cost, positions
from hstc_jax._solvers.select.groups import Groups, Selection, each_choice, outage_of
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink


class Point(NamedTuple):
    """`source` is the point's place in the two hulls that were merged, laid end to end."""

    load: Array
    cost: Array
    source: Array


class Hull(NamedTuple):
    """The first `size` points count, and their loads rise."""

    points: Point
    size: Array


class _Merging(NamedTuple):
    """How far each hull has been read, and the new one as a stack with its top two at hand."""

    first: Array
    second: Array
    stack: Hull
    top: Point
    under_top: Point


def _at(points: Point, place: Array) -> Point:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, place, 0, False), points)


def merge(
    first: Hull, second: Hull, moved: Callable[[Point], Point], hopeless: Callable[[Point], Array]
) -> tuple[Hull, Array]:
    """The hull of `first` and of `second` when `moved`, and whether it fitted with no thinning.

    This is Andrew's monotone chain. Each turn drops a point or takes one, so the time follows the
    hulls' sizes and not their capacity.
    """
    capacity = len(first.points.load)

    def turn(state: _Merging) -> _Merging:
        i, j, (stack, size), top, left = state
        own = _at(first.points, i)._replace(source=i)
        other = moved(_at(second.points, j))._replace(source=capacity + j)
        is_own = (j == second.size) | ((i < first.size) & (own.load <= other.load))
        point = tree_where(is_own, own, other)

        useful = (point.cost < jnp.where(size > 0, top.cost, jnp.inf)) & ~hopeless(point)
        # As a fraction of the chord, so that tiny loads and costs do not underflow in a product.
        along = divide(top.load - left.load, point.load - left.load)
        pop = useful & (size > 1) & (top.cost - left.cost > along * (point.cost - left.cost))
        stack = jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, size, 0), stack, point
        )
        size = jnp.where(pop, size - 1, jnp.where(useful, size + 1, size))
        i, j = jnp.where(~pop & is_own, i + 1, i), jnp.where(~pop & ~is_own, j + 1, j)
        return _Merging(i, j, Hull(stack, size), _at(stack, size - 1), _at(stack, size - 2))

    def unread(state: _Merging) -> Array:
        return (state.first < first.size) | (state.second < second.size)

    def thinned(x: Array) -> Array:
        return jnp.where(size <= capacity, x[:capacity], jnp.where(size % 2 > 0, x[::2], x[1::2]))

    zero = jnp.zeros_like(first.size)
    room = jax.tree.map(lambda x: jnp.zeros_like(x, shape=2 * capacity), first.points)
    start = _Merging(zero, zero, Hull(room, zero), _at(room, zero), _at(room, zero))
    stack, size = lax.while_loop(unread, turn, start).stack
    fits = size <= capacity
    return Hull(jax.tree.map(thinned, stack), jnp.where(fits, size, (size + 1) // 2)), fits


def added_cost(load: Array, share: Array, where: Positions) -> Array:
    """Of a group whose λ·growth is `share`, decoded after others whose sum of those is `load`."""
    return where.sinr * share + log1p(where.ratio * divide(load, share))


class Grid(NamedTuple):
    """Loads that rise by a factor of exp(1/`density`) each."""

    loads: Float[Array, " nodes"]
    density: Array

    def under(self, values: Float[Array, " nodes"], load: Array) -> Array:
        """A concave, rising function with these `values` is at least this at `load`."""
        place = log(divide(load, self.loads[0])) * self.density
        node = jnp.clip(place, 0, len(values) - 2).astype(jnp.int32)
        low, high = self.loads[node], self.loads[node + 1]
        along = jnp.clip(divide(load - low, high - low), 0, 1)
        return (1 - along) * values[node] + along * values[node + 1]


def cost_to_go_bound(groups: Groups, where: Positions, nodes: int) -> tuple[Grid, Array]:
    """Entry [r, k] bounds the positions after k, when filled from the groups after rank r."""
    lowest, size = groups.lam[0] * where.growth[0], len(where.used)
    span = log(divide(groups.lam[-1], groups.lam[0])) + jnp.log1p(size).astype(lowest.dtype)
    density = divide(nodes - 1, span)
    grid = Grid(lowest * exp(divide(jnp.arange(nodes, dtype=span.dtype), density)), density)

    def add_group(later: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        lam, present = group
        share, loads = (lam * where.growth[1:])[:, None], grid.loads[None]
        taken = added_cost(loads, share, where) + jax.vmap(grid.under)(later[1:], loads + share)
        taken = jnp.pad(taken, ((0, 1), (0, 0)))
        return jnp.where(present, jnp.minimum(later, taken), later), later

    complete = jnp.arange(size, dtype=jnp.int32) >= where.num_used - 1
    never = jnp.full_like(lowest, jnp.finfo(lowest.dtype).max / 4, shape=(size, nodes))
    present = jnp.arange(len(groups.lam), dtype=jnp.int32) < groups.available
    start = jnp.where(complete[:, None], 0, never)
    return grid, lax.scan(add_group, start, (groups.lam, present), reverse=True)[1]


def follow(groups: Groups, where: Positions, grid: Grid, bounds: Array) -> tuple[Array, Array]:
    """A good choice and its cost: take each group if the bound then is no worse than without."""
    place = jnp.arange(len(where.used), dtype=jnp.int32)

    def consider(rank: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        ranks, k, load, cost = state
        share = groups.lam[rank] * where.growth[k]
        added = added_cost(load, share, where)
        with_it = added + grid.under(bounds[rank, k], load + share)
        needed = where.num_used - k >= groups.available - rank
        take = (k < where.num_used) & (needed | (with_it <= grid.under(bounds[rank, k - 1], load)))
        longer = (jnp.where(place == k, rank, ranks), k + 1, load + share, cost + added)
        return tree_where(take, longer, state)

    none = jnp.zeros_like(groups.available)
    start = (none + 0 * place, none + 1, grid.loads[0], jnp.zeros_like(grid.loads[0]))
    ranks, _, _, cost = lax.fori_loop(jnp.int32(1), groups.available, consider, start)
    return ranks, cost


_MAX_NUMBERS = 2**28
_MAX_LISTED = 128
_MAX_NODES = 64
_PATHS_AT_ONCE = 8
_ROUNDING_ULPS = 32  # that a bound may be too high by, for each position


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OptimalSelection(Selection):
    """A `Selection` from `optimal`, which also says whether it is proven to be the best.

    Attributes:
        proven: (...) whether every convex hull of the search fitted its `capacity`.
    """

    proven: Bool[Array, "*batch"]


def capacity_for(uplink: Uplink, size: int, capacity: int | None = None) -> int:
    if capacity is None:
        groups = uplink.num_users
        choices = math.comb(groups - 1, min(size - 1, (groups - 1) // 2))
        capacity = max(2, min(8 * groups, 2048, choices))
    if _width_of(size, capacity) > _MAX_NUMBERS:
        raise ValueError(
            f"optimal would hold {_width_of(size, capacity):,} numbers for a draw, past the "
            f"limit of {_MAX_NUMBERS:,}; lower capacity, or use select"
        )
    return capacity


def _width_of(size: int, capacity: int) -> int:
    return size * (size + 8) * capacity


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC, STATIC))
def optimal_selection(
    uplink: Uplink, count: Array | None, size: int, capacity: int
) -> OptimalSelection:
    order, proven = best_order(uplink, count, size, capacity)
    return OptimalSelection(order, outage_of(uplink, order, count), proven)


def best_order(
    uplink: Uplink, count: Array | None, size: int, capacity: int
) -> tuple[Array, Array]:
    def one_draw(groups: Groups, rate: Array, count: Array) -> tuple[Array, Array]:
        ranks, proven = _best_ranks(groups, rate, count, size, capacity)
        order = groups.order(ranks, count)
        return order, proven & (order[0] >= 0)

    return each_choice(one_draw, uplink, count, size, _width_of(size, capacity))


def _paths(ranks: Array, hulls: Hull, rank: Array) -> Array:
    """The later groups of each choice: those of its `source`, and `rank` if that is new."""
    source, longest = hulls.points.source, hulls.size.max()
    capacity, rows = source.shape[1], jnp.arange(len(source), dtype=jnp.int32)[:, None]
    width = min(capacity, _PATHS_AT_ONCE)

    def copy(part: Array, paths: Array) -> Array:
        origin = lax.dynamic_slice_in_dim(source, part * width, width, 1)
        new = origin >= capacity
        found = ranks[jnp.maximum(rows - new.astype(jnp.int32), 0), origin % capacity]
        found = jnp.where(new[..., None] & (rows == rows.T)[:, None], rank, found)
        return lax.dynamic_update_slice_in_dim(paths, found, part * width, 1)

    return lax.fori_loop(jnp.int32(0), -(-longest // width), copy, ranks)


def _best_listed(groups: Groups, rate: Array, count: Array, size: int) -> tuple[Array, Array]:
    """`_best_ranks`, from a list of every choice with the strongest group. It is padded with 0."""
    others = range(1, len(groups.lam))
    choices = (x for k in range(size) for x in itertools.combinations(others, k))
    listed = np.array([(0, *x) + (0,) * (size - 1 - len(x)) for x in choices], np.int32)
    lengths = np.count_nonzero(listed, 1).astype(np.int32) + 1
    costs = jax.vmap(cost, (0, None))(groups.lam[listed], positions(rate, count, size))
    allowed = (lengths == count) & (listed.max(1) < groups.available) & (costs < jnp.inf)
    best = jnp.asarray(listed)[jnp.argmin(jnp.where(allowed, costs, jnp.inf))]
    return jnp.where(allowed.any(), best, jnp.arange(size, dtype=jnp.int32)), allowed.any()


def _best_ranks(
    groups: Groups, rate: Array, count: Array, size: int, capacity: int
) -> tuple[Array, Array]:
    """The optimum's ranks, and whether they are proven. Row k holds choices of k + 2 groups.

    The cost rises with the first λ, so the strongest group is in the optimum. Its own cost is
    common to all choices, and is left out.
    """
    in_order = jnp.arange(size, dtype=jnp.int32)
    if size == 1:
        return in_order, jnp.asarray(True)
    if sum(math.comb(len(groups.lam) - 1, k) for k in range(size)) <= _MAX_LISTED:
        return _best_listed(groups, rate, count, size)
    where, limits = positions(rate, count, size), jnp.finfo(rate.dtype)
    nodes = max(2, min(_MAX_NODES, _width_of(size, capacity) // (size * len(groups.lam))))
    grid, bounds = cost_to_go_bound(groups, where, nodes)
    good_ranks, good_cost = follow(groups, where, grid, bounds)
    to_beat = good_cost * (1 + _ROUNDING_ULPS * size * limits.eps) + limits.tiny / limits.eps

    def visit(rank: Array, state: tuple[Hull, Array, Array]) -> tuple[Hull, Array, Array]:
        def extend(k: Array, shorter: Hull, kept: Hull) -> tuple[Hull, Array]:
            share = groups.lam[rank] * where.growth[k]

            def with_group(point: Point) -> Point:
                total = point.cost + added_cost(point.load, share, where)
                return point._replace(load=point.load + share, cost=total)

            def hopeless(point: Point) -> Array:
                return point.cost + grid.under(bounds[rank, k], point.load) > to_beat

            shorter = shorter._replace(size=jnp.where(k < count, shorter.size, 0))
            return merge(kept, shorter, with_group, hopeless)

        hulls, ranks, fitted = state
        shorter = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, hulls)
        hulls, fits = each_row(extend, in_order[1:], shorter, hulls)
        return hulls, _paths(ranks, hulls, rank), fitted & fits.all()

    zeros, no_source = (jnp.zeros_like(x, shape=capacity) for x in (good_cost, groups.available))
    first = Hull(Point(zeros + grid.loads[0], zeros, no_source), jnp.ones_like(groups.available))
    empty = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(size - 1, *x.shape)), first)
    start = (empty, jnp.zeros_like(no_source, shape=(size - 1, capacity, size - 1)), first.size > 0)
    hulls, ranks, fitted = lax.fori_loop(jnp.int32(1), groups.available, visit, start)
    best = count - 2, hulls.size[count - 2] - 1
    found = (count > 1) & (best[1] >= 0) & ~(hulls.points.cost[best] > good_cost)
    ranks = jnp.where(found, jnp.pad(ranks[best], (1, 0)), good_ranks)
    finite = found | (good_cost < jnp.inf)
    return jnp.where(finite, ranks, in_order), fitted & finite
