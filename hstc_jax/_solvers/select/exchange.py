"""Selection beyond the paper's model, where the decoding order is chosen too.

An order is built, and then one group is exchanged at a time. A group that joins goes to its place
by falling μ²/g, which is the best order to first order in the outage. The group that was taken out
may come back at any place, which mends the rest.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._core.batched import map_batch
from hstc_jax._core.blocks import each_search, flatten, unflatten
from hstc_jax._core.domains import RATE
from hstc_jax._core.elementary import divide, exp, log
from hstc_jax._core.orders import tree_where
from hstc_jax._solvers.outage.closed_forms import log_probability_of, needed_sinr, width_of
from hstc_jax._solvers.outage.hops import second_hop
from hstc_jax._solvers.uplink import Uplink

_NODES = 257


class _SecondHop(NamedTuple):
    """log(−log success) at total weights whose logs rise from `start` by 1/`density` each."""

    log_costs: Float[Array, "... nodes"]
    start: Array
    density: Array

    def cost(self, total_weight: Array) -> Array:
        place = jnp.clip((log(total_weight) - self.start) * self.density, 0, _NODES - 1)
        node = jnp.minimum(place.astype(jnp.int32), _NODES - 2)
        below, above = self.log_costs[node], self.log_costs[node + 1]
        return exp(below + (place - node.astype(place.dtype)) * (above - below))


def _tabulated(uplink: Uplink, size: int) -> _SecondHop | None:
    """Each draw's row of the second hop's outage, which is too dear to work out for each choice.

    It depends on the choice only with unequal targets.
    """
    if uplink.link is None or uplink.weights is None:
        return None
    weights = uplink.used_weights()
    start = log(jnp.where(weights > 0, weights, jnp.inf).min(-1, keepdims=True))
    step = (log(2 * size * weights.max(-1, keepdims=True)) - start) * (1 / (_NODES - 1))
    nodes = lax.broadcasted_iota(step.dtype, (*step.shape[:-1], _NODES), step.ndim - 1)
    link, rate = map_batch(lambda x: x[..., None], (uplink.link, uplink.rate))
    costs = -second_hop(link, rate, exp(start + step * nodes), uplink.blocks)[1]
    log_costs = log(jnp.clip(costs, jnp.finfo(step.dtype).tiny, jnp.finfo(step.dtype).max ** 0.5))
    start, density = (flatten(x[..., 0], uplink.batch) for x in (start, divide(1, step)))
    return _SecondHop(flatten(log_costs, uplink.batch, 1), start, density)


class Candidates(NamedTuple):
    """One draw's M groups, and at index M an empty place. An absent group has a mean of 0."""

    mean: Float[Array, "... groups"]
    sinr: Float[Array, "... groups"]
    weight: Float[Array, "... groups"]
    shapes: Any
    receiver: Any
    second_hop: _SecondHop | None

    def cost(self, orders: Int[Array, "places orders"]) -> Array:
        """−log success, or the largest finite number where there is no probability."""
        mean, sinr, shapes = jax.tree.map(lambda x: x[orders], (self.mean, self.sinr, self.shapes))
        cost = -log_probability_of(mean, sinr, shapes, self.receiver)
        if self.second_hop is not None:
            cost += self.second_hop.cost(self.weight[orders].sum(0))
        largest = jnp.finfo(cost.dtype).max
        return jnp.where(cost < largest, cost, largest)


def each_order(
    search: Callable[[Candidates, Array], Array],
    uplink: Uplink,
    count: Array | None,
    size: int,
    width: int,
) -> Array:
    """`search(candidates, count)` on every draw, for an order of `size` places; -1 if it is bad."""
    uplink, batch = lax.stop_gradient(uplink), uplink.batch
    count = jnp.broadcast_to(jnp.int32(size) if count is None else count, batch)
    available = jnp.broadcast_to(uplink.num_present, batch)
    valid = uplink.valid() & jnp.broadcast_to(RATE.holds(uplink.rate), batch)
    valid &= (count >= 1) & (count <= jnp.minimum(available, size))

    means = jnp.where(uplink.present, uplink.mean_snr, 0)
    each = means, needed_sinr(uplink), uplink.used_weights(), uplink.users
    mean, sinr, weight, shapes = jax.tree.map(
        lambda x: jnp.pad(flatten(x, batch, 1), ((0, 0), (0, 1))), each
    )
    receiver = jax.tree.map(lambda x: flatten(x, batch), uplink.receiver)
    rows = Candidates(mean, sinr, weight, shapes, receiver, _tabulated(uplink, size))
    counts = flatten(jnp.where(valid, count, 0), batch)
    order = unflatten(each_search(search, width, rows, counts), batch)
    return jnp.where(valid[..., None] & (order < means.shape[-1]), order, -1)


_MAX_PASSES = 100
_LEVELS = 7


def descended(
    neighbours: Callable[[Array, Array], tuple[Array, Array]],
    start: tuple[Array, Array],
    places: Any,
    builds: bool = False,
) -> tuple[Array, Array]:
    """From a choice and its cost, move to the best of `neighbours(choice, step)` while that gains.

    They are (places, choices), with their costs. It ends when no exchange at any of the `places`
    gains. One that `builds` an order takes a first step for each place, whatever that costs, and
    tries the place of its last gain again, as that group may have moved.
    """

    def move(state: Any) -> Any:
        choice, cost, step, last_gain = state
        choices, costs = neighbours(choice, step)
        pick = costs.argmin()
        gains = (step < places * int(builds)) | (costs[pick] < cost)
        better = choices[:, pick], costs[pick], step + 1, step
        return tree_where(gains, better, (choice, cost, step + 1, last_gain))

    def going(state: tuple[Array, ...]) -> Array:
        return (state[2] < state[3] + places + int(builds)) & (state[2] < _MAX_PASSES * places)

    none = 0 * start[0][0]
    return lax.while_loop(going, move, (*start, none, none))[:2]


def by_exchanges(uplink: Uplink, count: Array | None, size: int) -> Array:
    width = (uplink.num_users + size) * width_of(size, uplink.users)
    is_perfect = uplink.receiver is None

    def search(groups: Candidates, count: Array) -> Array:
        return exchanged(groups.cost, groups.mean, groups.sinr, count, size, is_perfect)

    return each_order(search, uplink, count, size, width)


def _starts(log_mean: Array, log_sinr: Array, present: Array, levels: int) -> tuple[Array, Array]:
    """For each start, a score of the groups that begin it, least first; and whether it has one.

    One start is greedy. One takes the lowest targets, which can be decoded if any can. The others
    take groups of like power, which suffer least from imperfect cancellation, at so many `levels`.
    """
    top = jnp.where(present, log_mean, -jnp.inf).max()
    bottom = jnp.where(present, log_mean, jnp.inf).min()
    depths = np.linspace(0, 1, levels).tolist()
    alike = [jnp.abs(log_mean - (top + (bottom - top) * depth)) for depth in depths]
    scores = jnp.stack([log_mean, jnp.minimum(log_sinr, 1000), *alike])
    return scores[:, :-1], jnp.arange(len(scores), dtype=jnp.int32) > 0


def exchanged(
    cost_of: Callable[[Array], Array],
    mean: Array,
    sinr: Array,
    count: Array,
    size: int,
    is_perfect: bool,
) -> Array:
    """A good order for one draw, whose groups need these SINRs. The last stands for an empty place.

    `cost_of` takes (places, orders). An absent group has a `mean` of 0. Unless cancellation
    `is_perfect`, it tries more starts.
    """
    empty, present = len(mean) - 1, mean > 0
    place, index = (jnp.arange(n, dtype=jnp.int32) for n in (size, empty))
    log_mean, log_sinr = (log(jnp.where(present, x, 1)) for x in (mean, sinr))
    priority = jnp.where(present, 2 * log_mean - log_sinr, -jnp.inf)

    def neighbours(score: Array, scored: Array, order: Array, step: Array) -> tuple[Array, Array]:
        """The first `count` steps take out an empty place, and so build the order."""
        building, out = step < count, step % count
        rest = jnp.where(place < out, order, jnp.append(order[1:], jnp.int32(empty)))
        free = present[:-1] & (index[None] != rest[:, None]).all(0)
        favourite = lax.argmin(jnp.where(free, score, jnp.inf), 0, jnp.int32)
        free &= ~(building & scored) | (index == favourite)

        natural = (priority[rest][:, None] > priority[None, :-1]).sum(0, dtype=jnp.int32)
        joins = jnp.concatenate([index, jnp.full_like(place, order[out])])[None]
        at = jnp.concatenate([natural, place])[None]
        others = jnp.where(place[:, None] < at, rest[:, None], jnp.roll(rest, 1)[:, None])
        orders = jnp.where(place[:, None] == at, joins, others)
        allowed = jnp.concatenate([free, ~building & (place < count)])
        return orders, jnp.where(allowed, cost_of(orders), jnp.inf)

    def walk(best: tuple[Array, Array], start: tuple[Array, Array]) -> tuple[Any, None]:
        found = descended(functools.partial(neighbours, *start), nothing, count, builds=True)
        return tree_where(found[1] < best[1], found, best), None

    nothing = 0 * count + jnp.full_like(place, empty), mean[-1] + jnp.inf
    starts = _starts(log_mean, log_sinr, present, 1 if is_perfect else _LEVELS)
    return lax.scan(walk, nothing, starts)[0][0]
