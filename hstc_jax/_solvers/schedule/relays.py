"""Several relays and satellites, of which one path carries the slot."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from hstc_jax._core.batched import batched_jit
from hstc_jax._core.domains import LINK_SNR
from hstc_jax._solvers.schedule.picks import Schedule


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PathSchedule(Schedule):
    """A `Schedule`, with the path that carries it.

    Attributes:
        relay: (...) the index of the relay, or −1 if nobody is served.
        satellite: (...) the index of the satellite, or −1 if nobody is served.
    """

    relay: Int[Array, "*batch"]
    satellite: Int[Array, "*batch"]


@batched_jit(core_ndim=(1, 1))
def best_visible(links: Array, visible: Array) -> tuple[Array, Array]:
    links, visible = jnp.broadcast_arrays(links, visible)
    seen = jnp.where(visible, jnp.where(LINK_SNR.holds(links), links, jnp.nan), 0)
    best = lax.argmax(seen, seen.ndim - 1, jnp.int32)
    return best, jnp.take_along_axis(seen, best[..., None], -1)[..., 0]


@batched_jit(core_ndim=((2, 2, 1, 1), 1))
def best_relay(fields: tuple[Array, ...], satellite: Array) -> PathSchedule:
    count, rate = fields[2:]
    merit = jnp.where((count == count.max(-1, keepdims=True)) | jnp.isnan(rate), rate, -1)
    relay = lax.argmax(merit, merit.ndim - 1, jnp.int32)  # a NaN wins, and so shows

    def own(values: Array) -> Array:
        index = relay.reshape(relay.shape + (1,) * (values.ndim - relay.ndim))
        return jnp.take_along_axis(values, index, relay.ndim).squeeze(relay.ndim)

    satellite = own(jnp.broadcast_to(satellite, count.shape))
    order, mask, count, rate = map(own, fields)
    relay, satellite = (jnp.where(count > 0, x, -1) for x in (relay, satellite))
    return PathSchedule(order, mask, count, rate, relay, satellite)
