"""The exact optimum of Problem 3, by a recursion over convex hulls.

The groups are visited from the strongest. A partial choice of k groups matters to the rest only
through B_k and its cost so far. What is still to come is concave in B_k, and rises by at least
g·(1 + g)^(K−k) per unit of it. Counting that part at once, only choices on the falling side of the
lower convex hull of (B, cost) can lead to the optimum.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from hstc_jax._arguments import Values, static_count
from hstc_jax._elementary import divide, log1p
from hstc_jax._kernels import STATIC, kernel
from hstc_jax.cdi._cost import positions
from hstc_jax.cdi._groups import Groups, Selection, checked_choice, each_draw, first_hop_of
from hstc_jax.cdi._uplink import UPLINK_AXES, Uplink

_MOST_NUMBERS = 2**28


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OptimalSelection(Selection):
    """A `Selection`, with `proven` true where every hull fitted its capacity."""

    proven: Bool[Array, "*batch"]


def optimal(
    mean_snr: Values,
    rate: Values,
    num_scheduled: int,
    *,
    capacity: int | None = None,
    mask: Values | None = None,
) -> OptimalSelection:
    """The K groups with the least first-hop outage, decoded strongest first.

    A hull with more than `capacity` points is thinned, and the result is then not `proven`. The
    default is 8·M, up to 2048. Time grows as M·K·capacity, so use `select` for thousands of groups.
    """
    uplink, size = checked_choice(mean_snr, rate, num_scheduled, mask)
    return _optimal(uplink, size, checked_capacity(capacity, uplink.mean_snr.shape[-1], size))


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


@kernel(UPLINK_AXES, STATIC, STATIC)
def _optimal(uplink: Uplink, size: int, capacity: int) -> OptimalSelection:
    def one_draw(groups: Groups, rate: Array) -> tuple[Array, Array]:
        ranks, proven = best_ranks(groups, rate, jnp.int32(size), size, capacity)
        order = groups.order(ranks, jnp.int32(size))
        return order, proven & (order[0] >= 0)

    order, proven = each_draw(one_draw, uplink, width_of(size, capacity))
    return OptimalSelection(order, first_hop_of(uplink, order), proven)


class _Hull(NamedTuple):
    """Partial choices by rising B. An empty place has an infinite load and cost."""

    load: Array
    cost: Array
    ranks: Array


def _above_chord(load: Array, cost: Array, left: Array, right: Array) -> Array:
    # As a fraction of the chord, so that tiny loads and costs do not underflow in a product.
    along = divide(load - load[left], load[right] - load[left])
    return cost - cost[left] > along * (cost[right] - cost[left])


def _convex(load: Array, cost: Array, alive: Array) -> Array:
    """Drop each point that lies above its neighbours' chord, until none does."""
    size = len(load)
    index = jnp.arange(size, dtype=jnp.int32)

    def prune(state: tuple[Array, Array]) -> tuple[Array, Array]:
        alive = state[0]
        left = lax.cummax(jnp.pad(jnp.where(alive, index, -1)[:-1], (1, 0), constant_values=-1))
        later = jnp.pad(jnp.where(alive, index, size)[1:], (0, 1), constant_values=size)
        right = lax.cummin(later, reverse=True)
        dropped = alive & (left >= 0) & (right < size) & _above_chord(load, cost, left, right)
        return alive & ~dropped, dropped.any()

    return lax.while_loop(lambda state: state[1], prune, (alive, alive.any()))[0]


def _merge(kept: _Hull, new: _Hull) -> tuple[_Hull, Array]:
    """The hull of both, and whether it fitted."""
    capacity = len(kept.load)
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), kept, new)
    index = jnp.arange(2 * capacity, dtype=jnp.int32)
    load, source = lax.sort((both.load, index), num_keys=1)
    cost = both.cost[source]
    falling = cost < jnp.pad(lax.cummin(cost)[:-1], (1, 0), constant_values=jnp.inf)
    alive = _convex(load, cost, falling)

    number = jnp.cumsum(alive, dtype=jnp.int32) - 1
    count = number[-1] + 1
    place = jnp.where(count > capacity, number // 2, number)
    stays = alive & ((count <= capacity) | (number % 2 != count % 2))
    chosen = (
        jnp.zeros_like(source[:capacity])
        .at[jnp.where(stays, place, capacity)]
        .set(source, mode="drop")
    )
    filled = index[:capacity] < stays.sum(dtype=jnp.int32)
    load, cost = (jnp.where(filled, x[chosen], jnp.inf) for x in (both.load, both.cost))
    return _Hull(load, cost, both.ranks[chosen]), count <= capacity


def best_ranks(
    groups: Groups, rate: Array, count: Array, size: int, capacity: int
) -> tuple[Array, Array]:
    """The optimum's ranks, and whether they are proven. Row k holds choices of k + 1 groups."""
    in_order = jnp.arange(size, dtype=jnp.int32)
    if size == 1:
        return in_order, jnp.asarray(True)
    where = positions(rate, count, size)
    sinr, rows = where.sinr, in_order[1:, None]

    def visit(rank: Array, state: tuple[_Hull, Array]) -> tuple[_Hull, Array]:
        hulls, fitted = state
        lam, shorter = groups.lam[rank], jax.tree.map(lambda x: x[:-1], hulls)
        cost = (
            shorter.cost
            + log1p(divide(sinr * shorter.load, lam))
            + sinr * lam * where.growth[1:, None]
        )
        possible = (rows < count) & (count - rows <= groups.available - rank) & (cost < jnp.inf)
        longer = _Hull(
            jnp.where(possible, (1 + sinr) * shorter.load + lam, jnp.inf),
            jnp.where(possible, cost, jnp.inf),
            jnp.where(rows[..., None] == in_order[None, None], rank, shorter.ranks),
        )
        merged, fits = jax.vmap(_merge)(jax.tree.map(lambda x: x[1:], hulls), longer)
        return jax.tree.map(lambda x, new: x.at[1:].set(new), hulls, merged), fitted & fits.all()

    # The cost rises with the first λ, so the strongest group is in the optimum. Its own cost is
    # common to all choices, and is left out.
    empty = jnp.full((size, capacity), jnp.inf, sinr.dtype)
    load = empty.at[0, 0].set(groups.lam[0])
    cost = jnp.where(load < jnp.inf, 0, empty)
    start = _Hull(load, cost, jnp.zeros_like(load, jnp.int32, (size, capacity, size)))
    hulls, fitted = lax.fori_loop(jnp.int32(1), groups.available, visit, (start, load[0, 0] > 0))
    last = jax.tree.map(lambda x: x[count - 1], hulls)
    found = last.cost.min() < jnp.inf
    return jnp.where(found, last.ranks[jnp.argmin(last.cost)], in_order), fitted & found
