"""The result of a scheduler."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from hstc_jax._arguments import Values
from hstc_jax._derivatives import known_value
from hstc_jax._shannon import capacity
from hstc_jax._take import take
from hstc_jax.csi._problem import Request


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Schedule:
    """Who transmits in a slot.

    Attributes:
        order: user indices in decoding order, then -1. Among equal SNRs the lower index is first.
        mask: whether each user is scheduled.
        num_scheduled: K; 0 if nobody is served.
        sum_rate: min(C(ΣS), C(S_DR)) in bit/s/Hz, differentiable in `snr` and `relay_snr` with
            the choice of users held fixed. NaN marks a bad traced argument.
    """

    order: Int[Array, "*batch users"]
    mask: Bool[Array, "*batch users"]
    num_scheduled: Int[Array, "*batch"]
    sum_rate: Float[Array, "*batch"]

    def take(self, values: Values) -> Array:
        """Per-user `values` of the scheduled users, in decoding order, then zeros."""
        return take(values, self.order, self.order.shape[-1])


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


def finish(request: Request, found: Found) -> Schedule:
    snr = jnp.broadcast_to(request.snr, found.mask.shape)
    total = known_value(_masked_sum, found.total, snr, found.mask)
    rate = sum_rate(total, jnp.broadcast_to(request.relay_snr, total.shape), found.valid)
    return Schedule(found.order, found.mask, found.num_scheduled, rate)
