"""Problem 2(b): how the relay shares its power among the messages."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import Values
from hstc_jax._core.conversion import evaluated, is_traced
from hstc_jax._core.domains import LINK_SNR, POSITIVE, RATE
from hstc_jax._core.elementary import LN2, divide, exp, expm1
from hstc_jax._core.kernels import kernel
from hstc_jax._core.shannon import capacity, sum_before
from hstc_jax._core.slots.request import NEARLY
from hstc_jax.sic._load import LOAD_AXES, Load, checked_load
from hstc_jax.sic._receiver import Receiver
from hstc_jax.sic._sinr import sinr_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PowerSplit:
    """Per user, in decoding order: the `share` of the relay's power and the end-to-end `rate`."""

    share: Float[Array, "*batch users"]
    rate: Float[Array, "*batch users"]


def power_split(
    snr: Values,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    mean_snr: Values | None = None,
) -> PowerSplit:
    """Split the relay's power so that a schedule's whole sum rate reaches the satellite.

    `snr` is a feasible schedule in decoding order, as `Schedule.take(snr)` gives it. Each user
    keeps the target `rate`. If the satellite link is the narrower hop, all give up the same
    fraction of their surplus. The shares are α_k ∝ (2^{r_k} − 1)·2^{Σ_{j>k} r_j}, and the
    satellite decodes in the relay's order. An empty schedule gets no power.

    `rate_weights` multiply each user's target, and are in decoding order too. `receiver` and
    `mean_snr` are those of `sinr`; the satellite's receiver is perfect.
    """
    load = checked_load(snr, rate, relay_snr, rate_weights, receiver, mean_snr)
    split, decodable, carried = _split(load)
    if not is_traced(decodable):
        if not evaluated(lambda x: x.all(), decodable):
            raise ValueError("snr is not a feasible schedule: a user's SINR misses the rate")
        if not evaluated(lambda x: x.all(), carried):
            raise ValueError("relay_snr is too low to carry this many users at this rate")
    return split


@kernel(LOAD_AXES)
def _split(load: Load) -> tuple[PowerSplit, Array, Array]:
    heard, rate, relay_snr, weights = load
    given = capacity(sinr_of(heard)), heard.snr, rate[..., None], relay_snr[..., None]
    first_hop, snr, target, link, weights = jnp.broadcast_arrays(
        *given, jnp.ones((), rate.dtype) if weights is None else weights
    )
    weights = jnp.where(snr > 0, weights, 1)
    second_hop = capacity(link[..., :1])
    owed = jnp.where(snr > 0, target * weights, 0)
    total_owed = owed.sum(-1, keepdims=True)
    decodable = (first_hop >= owed * NEARLY).all(-1, keepdims=True)
    carried = second_hop >= total_owed * NEARLY

    surplus = first_hop - owed
    total_surplus = surplus.sum(-1, keepdims=True)
    room = jnp.maximum(second_hop - total_owed, 0)
    narrow = room < total_surplus
    kept = divide(jnp.where(narrow, room, 1), jnp.where(narrow, total_surplus, 1))
    delivered = owed + kept * surplus

    # Dividing through by 2^(sum rate) keeps every weight below 1.
    weight = -expm1(-LN2 * delivered) * exp(-LN2 * sum_before(delivered))
    total_weight = weight.sum(-1, keepdims=True)
    share = divide(weight, jnp.where(total_weight > 0, total_weight, 1))

    valid = decodable & carried & RATE.holds(target) & LINK_SNR.holds(link)
    valid &= POSITIVE.holds(weights).all(-1, keepdims=True)
    split = PowerSplit(jnp.where(valid, share, jnp.nan), jnp.where(valid, delivered, jnp.nan))
    return split, decodable, carried
