"""Problem 2(b): how the relay shares its power among the messages."""

from __future__ import annotations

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
    """How the relay shares its power among the users' messages, from `power_split`.

    Attributes:
        share: (..., K) each message's fraction of the relay's power, in decoding order.
        rate: (..., K) each user's end-to-end rate, in bit/s/Hz.
    """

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
    r"""Split the relay's power so that a schedule's whole sum rate reaches the satellite.

    This solves the paper's Problem 2(b). Each user keeps its target. If the satellite link is the
    narrower hop, all give up the same fraction of their surplus. For end-to-end rates r, the shares
    are

    .. math::
        \alpha_k \propto (2^{r_k} - 1) \prod_{j > k} 2^{r_j}.

    The satellite has a perfect receiver, and decodes in the relay's order. An empty schedule gets
    no power.

    Args:
        snr: (..., K) the linear SNRs of a feasible schedule in decoding order, as `Schedule.take`
            gives them.
        rate: (...) each user's target rate, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        rate_weights: (..., K) factors of `rate`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        mean_snr: (..., K) the users' linear mean SNRs. Only a receiver's estimation error needs
            them.

    Returns:
        A `PowerSplit`.

    Raises:
        ValueError: if either hop cannot carry the targets.

    Example:
        >>> from hstc_jax import sic
        >>> split = sic.power_split([12.0, 3.0], rate=1.0, relay_snr=7.0)
        >>> print(split.share.round(2), split.rate.round(2))
        [0.74 0.26] [1.5 1.5]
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
