"""What a search finds, and the sum rate of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.derivatives import known_value
from hstc_jax._core.shannon import capacity
from hstc_jax._core.slots.request import Request


class Found(NamedTuple):
    """A block's schedules with draws on the first axis."""

    order: Array
    mask: Array
    num_scheduled: Array
    total: Array
    valid: Array


def _masked_sum(snr: Array, mask: Array) -> Array:
    return jnp.where(mask, snr, 0).sum(-1)


def sum_rate(total: Array, relay_snr: Array, valid: Array) -> Array:
    return jnp.where(valid, capacity(jnp.where(total <= relay_snr, total, relay_snr)), jnp.nan)


def with_sum_rate(request: Request, found: Found) -> tuple[Array, Array, Array, Array]:
    """The fields of a `csi.Schedule`."""
    snr = jnp.broadcast_to(request.snr, found.mask.shape)
    total = known_value(_masked_sum, found.total, snr, found.mask)
    rate = sum_rate(total, jnp.broadcast_to(request.relay_snr, total.shape), found.valid)
    return found.order, found.mask, found.num_scheduled, rate
