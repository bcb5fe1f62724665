"""The groups to send to several relays, each of which decodes them in its own order."""

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import block_size, flatten, search_blocks, unflatten
from hstc_jax._core.elementary import log
from hstc_jax._solvers.outage.hops import total_outage
from hstc_jax._solvers.outage.relays import each_relay, no_satellite
from hstc_jax._solvers.select.exchange import descended
from hstc_jax._solvers.select.groups import Selection, outage_of
from hstc_jax._solvers.select.monotone import good_order
from hstc_jax._solvers.uplink import Uplink


@batched_jit(core_ndim=(2, 0, 2, 2, STATIC))
def selection_for_relays(
    means: Array, rate: Array, second: Array, visible: Array, size: int
) -> Selection:
    unreached = no_satellite(second, visible)
    batch = jnp.broadcast_shapes(means.shape[:-2], rate.shape, unreached.shape[:-1])
    uplink = Uplink(means, None, jnp.broadcast_to(rate, batch)[..., None])
    order, (relays, groups) = good_order(uplink, None, size), means.shape[-2:]
    if relays > 1:
        rows = flatten(means, batch, 2), flatten(rate, batch), flatten(unreached, batch, 1)
        width = block_size(4 * relays**2 * groups * size)
        found = search_blocks(jax.vmap(_best_set), width, *rows, flatten(order, batch, 2))
        order = jnp.where((order < 0).any((-2, -1), keepdims=True), -1, unflatten(found, batch))
    return Selection(order, each_relay(outage_of(uplink, order, None), unreached).prod(-1))


def _best_set(means: Array, rate: Array, unreached: Array, starts: Array) -> Array:
    size = starts.shape[-1]
    place, group = (jnp.arange(n, dtype=jnp.int32) for n in (size, means.shape[-1]))

    def costs_of(sets: Array) -> Array:
        falling = -jnp.sort(-means[:, sets], -1)
        first = total_outage(Uplink(falling, None, rate))
        return log(each_relay(first, unreached[:, None])).sum(0)  # the product could underflow

    def neighbours(chosen: Array, step: Array) -> tuple[Array, Array]:
        out = place == step % size
        sets = jnp.where(out[None], group[:, None], chosen[None])
        taken = ((group[:, None] == chosen[None]) & ~out[None]).any(1)
        return sets.T, jnp.where(taken, jnp.inf, costs_of(sets))

    sets, costs = jax.vmap(lambda x: descended(neighbours, (x, 0 * rate + jnp.inf), size))(starts)
    chosen = jnp.sort(sets[costs.argmin()])
    return chosen[jnp.argsort(-means[:, chosen], -1)]
