"""What arrives of a schedule that the slot's true SNRs may not bear."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.arguments import Values
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.domains import LINK_SNR, POSITIVE, RATE
from hstc_jax._core.elementary import divide
from hstc_jax._core.kernels import kernel
from hstc_jax._core.shannon import capacity, required_snr, sum_before
from hstc_jax._core.slots.request import NEARLY
from hstc_jax.sic._load import LOAD_AXES, Load, checked_load
from hstc_jax.sic._receiver import Receiver
from hstc_jax.sic._sinr import sinr_of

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
    """Compute the rate that a schedule delivers when its CSI was outdated.

    The goodput is the sum of the targets of the users decoded before the first failure. Users who
    are never reached still interfere, and one for whom the satellite link has no room is a failure.
    It counts users, so it has no derivative.

    Args:
        snr: (..., K) the slot's true linear SNRs in decoding order, as `Schedule.take` gives them.
        rate: (...) each user's target rate, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        rate_weights: (..., K) factors of `rate`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        mean_snr: (..., K) the users' linear mean SNRs. Only a receiver's estimation error needs
            them.

    Returns:
        (...) the goodput, in bit/s/Hz.

    Example:
        >>> from hstc_jax import sic
        >>> print(sic.goodput([20.0, 2.0, 3.0], rate=1.0))  # the second user fails
        1.0
    """
    load = checked_load(snr, rate, relay_snr, rate_weights, receiver, mean_snr)
    return refuse_derivative(_NO_DERIVATIVE, _goodput(lax.stop_gradient(load)), load)


@kernel(LOAD_AXES)
def _goodput(load: Load) -> Array:
    shape = load.batch + load.heard.snr.shape[-1:]
    rate, link = (lax.broadcast_to_rank(x[..., None], len(shape)) for x in load[1:3])
    sinr, snr = (jnp.broadcast_to(x, shape) for x in (sinr_of(load.heard), load.heard.snr))
    valid = RATE.holds(rate) & LINK_SNR.holds(link) & ~jnp.isnan(sinr)
    room = divide(capacity(link), rate * NEARLY)  # in targets
    if load.weights is None:
        worth, fails = (snr > 0).astype(snr.dtype), sinr < required_snr(rate * NEARLY)
    else:
        worth = jnp.where(snr > 0, jnp.broadcast_to(load.weights, shape), 0)
        valid &= POSITIVE.holds(worth) | (snr == 0)
        fails = (sinr < required_snr(rate * worth * NEARLY)) | (sum_before(worth) + worth > room)
    place = lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1)
    first_failure = jnp.where(fails & (snr > 0), place, shape[-1]).min(-1, keepdims=True)
    # Counting first makes K users worth R·K to the bit.
    count = jnp.where(place < first_failure, worth, 0).sum(-1, keepdims=True)
    if load.weights is None:
        count = jnp.minimum(count, jnp.floor(room))
    return jnp.where(valid.all(-1), (rate * count)[..., 0], jnp.nan)
