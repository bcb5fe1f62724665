"""The outage over several relays and satellites, from that of each link."""

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.batched import batched_jit
from hstc_jax._core.domains import between

OUTAGE = between(0, 1)


def no_satellite(second: Array, visible: Array) -> Array:
    second, visible = jnp.broadcast_arrays(second, visible)
    return jnp.where(visible, jnp.where(OUTAGE.holds(second), second, jnp.nan), 1).prod(-1)


def each_relay(first: Array, second: Array) -> Array:
    first, second = jnp.broadcast_arrays(jnp.where(OUTAGE.holds(first), first, jnp.nan), second)
    return first + (1 - first) * second


@batched_jit(core_ndim=(1, 2, 2))
def no_path(first: Array, second: Array, visible: Array) -> Array:
    return each_relay(first, no_satellite(second, visible)).prod(-1)
