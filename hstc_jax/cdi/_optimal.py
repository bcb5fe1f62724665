"""The exact optimum of Problem 3, by a recursion over convex hulls.

The groups are visited from the strongest. A partial choice of k groups matters to the rest only
through B_k and its cost so far. What is still to come is concave in B_k, and rises by at least
g·(1 + g)^(K−k) per unit of it. Counting that part at once, only choices on the falling side of the
lower convex hull of (B, cost) can lead to the optimum. Most of those are pruned, because
`_outlook` shows that they cannot beat a good choice that it finds first. Where there are only a
few choices, all are tried, which compiles in a fraction of the time.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from hstc_jax._core.arguments import Values, static_count
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.searches import each_row
from hstc_jax.cdi._cost import cost, positions
from hstc_jax.cdi._groups import Groups, Selection, checked_choice, each_choice, outage_of
from hstc_jax.cdi._hulls import Hull, Point, merge
from hstc_jax.cdi._outlook import added_cost, follow, outlook
from hstc_jax.cdi._uplink import UPLINK_AXES, Uplink

_MOST_NUMBERS = 2**28
_MOST_LISTED = 128
_MOST_NODES = 64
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


def optimal(
    mean_snr: Values,
    rate: Values,
    num_scheduled: Values,
    *,
    size: int | None = None,
    capacity: int | None = None,
    mask: Values | None = None,
) -> OptimalSelection:
    """Find the K groups with the least first-hop outage, decoded strongest first.

    This is the exact optimum of the paper's Problem 3, by a recursion over convex hulls of partial
    choices. Time can grow as M·K·capacity, so use `select` for thousands of groups.

    Args:
        mean_snr: (..., M) the groups' linear mean SNRs, in any order.
        rate: (...) each user's target rate, in bit/s/Hz.
        num_scheduled: the number K of groups to choose. It must be a plain int unless you give
            `size`.
        size: the most that K can be, a plain int. K may then be traced or an array, so that one
            compilation serves every K, and the result is `size` long.
        capacity: the most points that a hull keeps, a plain int. A larger hull is thinned, and the
            result is then not `proven`. The default is 8·M, up to 2048.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.

    Returns:
        An `OptimalSelection`.

    Example:
        >>> from hstc_jax import cdi
        >>> best = cdi.optimal([50.0, 3.0, 200.0, 10.0, 120.0], rate=0.1, num_scheduled=3)
        >>> print(best.order, best.proven)
        [2 0 3] True
    """
    uplink, count, size = checked_choice(mean_snr, rate, num_scheduled, size, mask)
    return _optimal(
        uplink, count, size, checked_capacity(capacity, uplink.mean_snr.shape[-1], size)
    )


def checked_capacity(capacity: int | None, groups: int, size: int) -> int:
    if capacity is None:
        choices = math.comb(groups - 1, min(size - 1, (groups - 1) // 2))
        capacity = max(2, min(8 * groups, 2048, choices))
    capacity = static_count("capacity", capacity, 2)
    if width_of(size, capacity) > _MOST_NUMBERS:
        raise ValueError(
            f"optimal would hold {width_of(size, capacity):,} numbers for a draw, past the "
            f"limit of {_MOST_NUMBERS:,}; lower capacity, or use select"
        )
    return capacity


def width_of(size: int, capacity: int) -> int:
    return size * (size + 8) * capacity


@kernel(UPLINK_AXES, 0, STATIC, STATIC)
def _optimal(uplink: Uplink, count: Array | None, size: int, capacity: int) -> OptimalSelection:
    order, proven = best_order(uplink, count, size, capacity)
    return OptimalSelection(order, outage_of(uplink, order, count), proven)


def best_order(
    uplink: Uplink, count: Array | None, size: int, capacity: int
) -> tuple[Array, Array]:
    def one_draw(groups: Groups, rate: Array, count: Array) -> tuple[Array, Array]:
        ranks, proven = best_ranks(groups, rate, count, size, capacity)
        order = groups.order(ranks, count)
        return order, proven & (order[0] >= 0)

    return each_choice(one_draw, uplink, count, size, width_of(size, capacity))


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
    """`best_ranks`, from a list of every choice with the strongest group. It is padded with 0."""
    others = range(1, len(groups.lam))
    choices = (x for k in range(size) for x in itertools.combinations(others, k))
    listed = np.array([(0, *x) + (0,) * (size - 1 - len(x)) for x in choices], np.int32)
    lengths = np.count_nonzero(listed, 1).astype(np.int32) + 1
    costs = jax.vmap(cost, (0, None))(groups.lam[listed], positions(rate, count, size))
    allowed = (lengths == count) & (listed.max(1) < groups.available) & (costs < jnp.inf)
    best = jnp.asarray(listed)[jnp.argmin(jnp.where(allowed, costs, jnp.inf))]
    return jnp.where(allowed.any(), best, jnp.arange(size, dtype=jnp.int32)), allowed.any()


def best_ranks(
    groups: Groups, rate: Array, count: Array, size: int, capacity: int
) -> tuple[Array, Array]:
    """The optimum's ranks, and whether they are proven. Row k holds choices of k + 2 groups.

    The cost rises with the first λ, so the strongest group is in the optimum. Its own cost is
    common to all choices, and is left out.
    """
    in_order = jnp.arange(size, dtype=jnp.int32)
    if size == 1:
        return in_order, jnp.asarray(True)
    if sum(math.comb(len(groups.lam) - 1, k) for k in range(size)) <= _MOST_LISTED:
        return _best_listed(groups, rate, count, size)
    where, limits = positions(rate, count, size), jnp.finfo(rate.dtype)
    nodes = max(2, min(_MOST_NODES, width_of(size, capacity) // (size * len(groups.lam))))
    grid, bounds = outlook(groups, where, nodes)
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
