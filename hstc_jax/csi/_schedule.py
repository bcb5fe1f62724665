"""The result of a scheduler."""

from dataclasses import dataclass

import jax
from jax import Array
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values
from hstc_jax._core.slots.found import Found, with_sum_rate
from hstc_jax._core.slots.request import Request
from hstc_jax._core.take import take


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


def finish(request: Request, found: Found) -> Schedule:
    return Schedule(*with_sum_rate(request, found))
