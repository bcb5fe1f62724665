"""What a schedule delivers over both hops: the relay's power split, and the goodput."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.arguments import (
    Values,
    batch_shape,
    concrete_value,
    is_traced,
    real,
    weights_of,
)
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.domains import LINK_SNR, POSITIVE, RATE
from hstc_jax._core.elementary import LN2, divide, exp, expm1
from hstc_jax._core.part import shape_of
from hstc_jax._core.shannon import capacity, required_snr, sum_before
from hstc_jax._core.slots import NEARLY
from hstc_jax.sic._sinr import RECEIVED_NDIM, ReceivedSnr, Receiver, checked, sinr_of


def _checked_load(received: ReceivedSnr, rate: Any, relay_snr: Any, weights: Any) -> Any:
    """What is received, the rate, the link's SNR and the weights."""
    snr = received.snr
    rate = real("rate", rate, snr.dtype, RATE)
    link = real("relay_snr", relay_snr, snr.dtype, LINK_SNR)
    weights = None if weights is None else weights_of(weights, snr, snr > 0)
    each = shape_of(weights)[:-1]
    batch_shape(snr=received.batch, rate=rate.shape, relay_snr=link.shape, rate_weights=each)
    return received, rate, link, weights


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
    received = checked(snr, receiver, mean_snr, rate, relay_snr, rate_weights)
    load = _checked_load(received, rate, relay_snr, rate_weights)
    split, decodable, carried = _split(*load)
    if not is_traced(decodable) and not concrete_value(lambda x: x.all(), decodable):
        raise ValueError("snr is not a feasible schedule: a user's SINR misses the rate")
    if not is_traced(carried) and not concrete_value(lambda x: x.all(), carried):
        raise ValueError("relay_snr is too low to carry this many users at this rate")
    return split


@batched_jit(core_ndim=(RECEIVED_NDIM, 0, 0, 1))
def _split(received: ReceivedSnr, rate: Array, relay_snr: Array, weights: Any) -> tuple[Any, ...]:
    """The `PowerSplit`, and where the users are decoded, and where the link carries them."""
    given = capacity(sinr_of(received)), received.snr, rate[..., None], relay_snr[..., None]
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
    received = checked(snr, receiver, mean_snr, rate, relay_snr, rate_weights)
    load = _checked_load(received, rate, relay_snr, rate_weights)
    return refuse_derivative(_NO_DERIVATIVE, _goodput(*lax.stop_gradient(load)), load)


@batched_jit(core_ndim=(RECEIVED_NDIM, 0, 0, 1))
def _goodput(received: ReceivedSnr, rate: Array, link: Array, weights: Array | None) -> Array:
    sinr, rate, link = sinr_of(received), rate[..., None], link[..., None]
    shape = jnp.broadcast_shapes(*map(shape_of, (sinr, rate, link, weights)))
    rate, link = (lax.broadcast_to_rank(x, len(shape)) for x in (rate, link))
    sinr, snr = (jnp.broadcast_to(x, shape) for x in (sinr, received.snr))
    valid = RATE.holds(rate) & LINK_SNR.holds(link) & ~jnp.isnan(sinr)
    room = divide(capacity(link), rate * NEARLY)  # in targets
    if weights is None:
        worth, fails = (snr > 0).astype(snr.dtype), sinr < required_snr(rate * NEARLY)
    else:
        worth = jnp.where(snr > 0, jnp.broadcast_to(weights, shape), 0)
        valid &= POSITIVE.holds(worth) | (snr == 0)
        fails = (sinr < required_snr(rate * worth * NEARLY)) | (sum_before(worth) + worth > room)
    place = lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1)
    first_failure = jnp.where(fails & (snr > 0), place, shape[-1]).min(-1, keepdims=True)
    # Counting first makes K users worth R·K to the bit.
    count = jnp.where(place < first_failure, worth, 0).sum(-1, keepdims=True)
    if weights is None:
        count = jnp.minimum(count, jnp.floor(room))
    return jnp.where(valid.all(-1), (rate * count)[..., 0], jnp.nan)
