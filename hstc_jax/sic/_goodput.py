"""What arrives of a schedule that the slot's true SNRs may not bear."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.arguments import Values
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.kernels import kernel
from hstc_jax._core.shannon import sum_before
from hstc_jax.sic._load import LOAD_AXES, Load, checked_load, meets, rates_owed
from hstc_jax.sic._receiver import Receiver

_NO_DERIVATIVE = "goodput counts decoded users, so it has no derivative; use a policy gradient"


def goodput(
    snr: Values,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    mean_snr: Values | None = None,
) -> Float[Array, "*batch"]:
    """`rate` times the users who are decoded before the first failure, in bit/s/Hz.

    `snr` holds the slot's true SNRs in decoding order, as `Schedule.take` gives them. Users who are
    never reached still interfere, and one whom the satellite link has no room for is a failure.
    The other arguments are those of `power_split`; with weights, the users' targets are added up.
    """
    load = checked_load(snr, rate, relay_snr, rate_weights, receiver, mean_snr)
    return refuse_derivative(_NO_DERIVATIVE, _goodput(lax.stop_gradient(load)), load)


@kernel(LOAD_AXES)
def _goodput(load: Load) -> Array:
    owed, first_hop, second_hop, valid = rates_owed(load)
    arrives = meets(first_hop, owed) & meets(second_hop, sum_before(owed) + owed)
    place = lax.broadcasted_iota(jnp.int32, owed.shape, owed.ndim - 1)
    first_failure = jnp.where(arrives, owed.shape[-1], place).min(-1, keepdims=True)
    decoded = (place < first_failure) & (owed > 0)
    weights = 1 if load.weights is None else jnp.broadcast_to(load.weights, owed.shape)
    # Counting first makes K users worth R·K to the bit.
    count = jnp.where(decoded, weights, 0).sum(-1, owed.dtype)
    return jnp.where(valid[..., 0], jnp.broadcast_to(load.rate, count.shape) * count, jnp.nan)
