"""What the selectors share beyond the paper's model, where they choose the decoding order too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._core.blocks import flatten, unflatten
from hstc_jax._core.domains import RATE
from hstc_jax._core.elementary import divide, exp, log
from hstc_jax._core.kernels import map_batch
from hstc_jax._core.searches import each_search
from hstc_jax.cdi._closed_forms import log_chance_of, needed_sinr
from hstc_jax.cdi._outage import second_hop
from hstc_jax.cdi._uplink import Uplink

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
    """Tabulate the second hop's outage, which is too dear to work out for each choice.

    It depends on the choice only with unequal targets.
    """
    if uplink.link is None or uplink.weights is None:
        return None
    weights = uplink.used_weights()
    start = log(jnp.where(weights > 0, weights, jnp.inf).min(-1, keepdims=True))
    step = (log(2 * size * weights.max(-1, keepdims=True)) - start) * (1 / (_NODES - 1))
    nodes = lax.broadcasted_iota(step.dtype, (*step.shape[:-1], _NODES), step.ndim - 1)
    link, rate = map_batch(lambda x: x[..., None], (uplink.link, uplink.rate))
    costs, info = -second_hop(link, rate, exp(start + step * nodes), None)[1], jnp.finfo(step.dtype)
    log_costs = log(jnp.clip(costs, info.tiny, jnp.sqrt(info.max)))
    return _SecondHop(log_costs, start[..., 0], divide(1, step[..., 0]))


class Candidates(NamedTuple):
    """One draw's M groups, and at index M an empty place. An absent group has a mean of 0."""

    mean: Float[Array, "... groups"]
    sinr: Float[Array, "... groups"]
    weight: Float[Array, "... groups"]
    shapes: Any
    receiver: Any
    second_hop: _SecondHop | None

    def cost(self, orders: Int[Array, "places orders"]) -> Array:
        """−log success, or the largest finite number where there is no chance."""
        mean, sinr, shapes = jax.tree.map(lambda x: x[orders], (self.mean, self.sinr, self.shapes))
        cost = -log_chance_of(mean, sinr, shapes, self.receiver)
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
    table = _tabulated(uplink, size)
    mean, sinr, weight, shapes = jax.tree.map(
        lambda x: jnp.pad(flatten(x, batch, 1), ((0, 0), (0, 1))), each
    )
    rows = Candidates(
        mean,
        sinr,
        weight,
        shapes,
        jax.tree.map(lambda x: flatten(x, batch), uplink.receiver),
        table and _SecondHop(*(flatten(x, batch, int(x is table.log_costs)) for x in table)),
    )

    counts = flatten(jnp.where(valid, count, 0), batch)
    order = unflatten(each_search(search, width, rows, counts), batch)
    return jnp.where(valid[..., None] & (order < means.shape[-1]), order, -1)
