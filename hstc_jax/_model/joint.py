"""Joint decoding, which reaches the capacity region of the multiple-access channel.

Let C(U) be the sum capacity of a set U of users against the noise alone, and R(U) the sum of their
targets. All are served if R(U) ≤ C(U) for every U. Otherwise the set with the least C(U) − R(U)
fails and counts as noise, and the rest are served.

The rates say the same. The set with the least C/R shares its capacity in proportion to the targets,
and then joins the noise for the rest, who share in the same way. These rates lie in the region,
add up to its sum capacity, and reach their targets for just the users who are served.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.columns import least, of_each, over_first_axis
from hstc_jax._core.domains import joint_work
from hstc_jax._core.elementary import divide, expm1, log1p
from hstc_jax._core.rows import materialised
from hstc_jax._model.receiving import Signals, against, joined
from hstc_jax._model.whitening import Vectors


class _Sets(NamedTuple):
    """The sets that can be the worst, on a first axis, with their capacities in nats.

    For the index of one, `members` marks its users, and `supersets` the sets that hold it.
    """

    capacity: Array
    weight: Array
    members: Callable[[Array], Array]
    supersets: Callable[[Array], Array | bool]


def _chain(snr: Array, weight: Array) -> _Sets:
    """At one antenna and in one block, the worst set is those with the least SNR for their rate."""
    snr, weight = jnp.broadcast_arrays(snr, weight)
    key = lax.stop_gradient(divide(snr, jnp.where(weight > 0, weight, 1)))
    key = materialised(jnp.asarray, key)  # so that XLA cannot round it in two ways

    def summed(values: Array) -> Array:
        return over_first_axis(jnp.add, jnp.where(key[:, None] <= key[None], values[:, None], 0))

    return _Sets(
        log1p(summed(snr)), summed(weight), lambda at: key <= of_each(key, at), lambda _: True
    )


def _every_set(channel: Any, weight: Array, differentiable: bool) -> _Sets:
    """Each user doubles the sets. With antennas, those still to come are whitened by each set."""
    has_antennas = isinstance(channel, Vectors)
    rest = jax.tree.map(lambda x: x[:, :, None], channel) if has_antennas else channel[:, None]
    total = jnp.zeros_like(rest.power[0] if has_antennas else rest[0])
    weights = jnp.zeros_like(weight[:1])
    for user, own_weight in enumerate(weight):
        weights = jnp.concatenate([weights, weights + own_weight[None]])
        if not has_antennas:
            total = jnp.concatenate([total, total + rest[user]])
            continue
        first, rest = (Vectors(*(x[:, at] for x in rest)) for at in (slice(1), slice(1, None)))
        total = jnp.concatenate([total, total + log1p(first.power[0])])
        if user + 1 < len(weight):
            both = zip(rest, joined(rest, first, None, differentiable), strict=True)
            rest = Vectors(*(jnp.concatenate(x, 2) for x in both))
    nats = (total if has_antennas else log1p(total)).swapaxes(0, 1)
    capacity = over_first_axis(jnp.add, nats)[:, None] * (1 / len(nats))

    def numbers(count: int) -> Array:
        return lax.broadcasted_iota(jnp.int32, (count, *[1] * (weight.ndim - 1)), 0)

    return _Sets(
        capacity,
        weights,
        lambda at: at >> numbers(len(weight)) & 1 == 1,
        lambda at: numbers(len(weights)) & at == at,
    )


def joint_sinr(signals: Signals, receiver: Any, differentiable: bool) -> Array:
    """For each place, the SINR whose capacity is its rate. The residual plays no part."""
    channel, snr = signals.channel, signals.snr
    has_antennas = isinstance(channel, Vectors)
    joint_work(len(snr), len(channel.real) if has_antennas else 1, snr.shape[1])
    if receiver is not None:
        channel = against(channel, channel, receiver.distortion, differentiable)
    weight = jnp.where(signals.target > 0, signals.target, (signals.user >= 0).astype(snr.dtype))
    is_chain = not has_antennas and snr.shape[1] == 1
    sets = _chain(channel, weight) if is_chain else _every_set(channel, weight, differentiable)
    capacity, weights = jnp.broadcast_arrays(sets.capacity, sets.weight)

    def share_out(state: Any, _: None) -> tuple[Any, None]:
        """The set with the index `done` has its rates, which take up so much."""
        done, taken, weighed, level = state
        is_open = (weights > weighed) & sets.supersets(done)
        ratio = divide(capacity - taken, jnp.where(is_open, weights - weighed, 1))
        ratio = jnp.where(is_open, ratio, jnp.inf)
        worst, least_ratio = (x[None] for x in least(lax.stop_gradient(ratio)))
        worst = jnp.where(least_ratio < jnp.inf, worst, done)
        joins = sets.members(worst) & jnp.isinf(level)
        level = jnp.where(joins, of_each(ratio, worst), level)
        return (worst, of_each(capacity, worst), of_each(weights, worst), level), None

    zero = jnp.zeros_like(capacity[:1])
    start = zero.astype(jnp.int32), zero, zero, jnp.repeat(zero + jnp.inf, len(snr), 0)
    level = lax.scan(share_out, start, length=len(snr))[0][-1]
    sinr = expm1(jnp.where(jnp.isinf(level), 0, jnp.maximum(level, 0)) * weight)
    return jnp.where(jnp.isnan(capacity[-1:]) | jnp.isnan(snr[:, :1]), jnp.nan, sinr)
