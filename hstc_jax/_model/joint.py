"""Joint decoding, which reaches the capacity region of the multiple-access channel.

Let C(U) be the sum capacity of a set U of users against the noise alone, and R(U) the sum of their
targets. All are served if R(U) ≤ C(U) for every U. Otherwise the set with the least C(U) − R(U)
fails and counts as noise, and the rest are served.

The rates say the same. The set with the least C/R shares its capacity in proportion to the targets,
and then joins the noise for the rest, who share in the same way. These rates lie in the region,
add up to its sum capacity, and reach their targets for just the users who are served.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.domains import joint_work
from hstc_jax._core.elementary import divide, expm1, log1p
from hstc_jax._core.rows import least, materialised, of_each, over_first_axis
from hstc_jax._model.receiving import Signals, against, joined
from hstc_jax._model.whitening import Vectors


def _levels_in_a_chain(snr: Array, weight: Array) -> Array:
    """Each user's rate over its weight, at one antenna and in one block.

    The worst set is then always those with the least SNR for their rate, so only K sets count. The
    levels are the slopes of the convex hull below their points (R, C).
    """
    snr, weight = jnp.broadcast_arrays(snr, weight)
    key = lax.stop_gradient(divide(snr, jnp.where(weight > 0, weight, 1)))
    key = materialised(jnp.asarray, key)  # so that XLA cannot round it in two ways

    def summed(key: Array, values: Array) -> Array:
        return over_first_axis(jnp.add, jnp.where(key[:, None] <= key[None], values[:, None], 0))

    def slopes_from(capacity: Array, weights: Array) -> Array:
        """The least slope from each point to a later one."""
        gains = (x[:, None] - x[None] for x in (capacity, weights))
        return over_first_axis(jnp.minimum, _ratio(*gains))

    def steepest(key: Array, slopes: Array, capacity: Array, weights: Array) -> Array:
        first = over_first_axis(jnp.minimum, _ratio(capacity, weights))
        before = jnp.where(key[:, None] < key[None], slopes[:, None], 0)
        return jnp.maximum(first[None], over_first_axis(jnp.maximum, before))

    # Each step is stored, or a CPU would repeat it for every pair of users in the next.
    capacity = materialised(lambda *given: log1p(summed(*given)), key, snr)
    points = capacity, materialised(summed, key, weight)
    return materialised(steepest, key, materialised(slopes_from, *points), *points)


def _ratio(capacity: Array, weight: Array) -> Array:
    """Infinite where a set adds no user."""
    return jnp.where(weight > 0, divide(capacity, jnp.where(weight > 0, weight, 1)), jnp.inf)


def _every_set(channel: Any, weight: Array, differentiable: bool) -> tuple[Array, Array]:
    """Each set's capacity in nats, and its weight. Bit k of its index says whether it has user k.

    Each user doubles the sets. With antennas, those still to come are whitened by each set.
    """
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
    return over_first_axis(jnp.add, nats)[:, None] * (1 / len(nats)), weights


def _levels_among(capacity: Array, weights: Array, users: int) -> Array:
    """The same from every set, of which the worst takes its share in each turn."""
    capacity, weights = jnp.broadcast_arrays(capacity, weights)
    index = lax.broadcasted_iota(jnp.int32, (len(weights), *[1] * (weights.ndim - 1)), 0)

    def share_out(state: Any, _: None) -> tuple[Any, None]:
        done, level = state
        ratio = _ratio(capacity - of_each(capacity, done), weights - of_each(weights, done))
        ratio = jnp.where(index & done == done, ratio, jnp.inf)
        worst, least_ratio = (x[None] for x in least(lax.stop_gradient(ratio)))
        worst = jnp.where(least_ratio < jnp.inf, worst, done)
        joins = (worst & ~done) >> index[:users] & 1 == 1
        return (worst, jnp.where(joins, of_each(ratio, worst), level)), None

    zero = jnp.zeros_like(capacity[:1])
    level = lax.scan(share_out, (zero.astype(jnp.int32), zero.repeat(users, 0)), length=users)[0][1]
    return jnp.where(jnp.isnan(capacity[-1:]), jnp.nan, level)


def joint_sinr(signals: Signals, receiver: Any, differentiable: bool) -> Array:
    """For each place, the SINR whose capacity is its rate. The residual plays no part."""
    channel, (users, blocks, *_) = signals.channel, signals.snr.shape
    antennas = len(channel.real) if isinstance(channel, Vectors) else 1
    joint_work(users, antennas, blocks)
    if receiver is not None:
        channel = against(channel, channel, receiver.distortion, differentiable)
    target = signals.target
    weight = jnp.where(target > 0, target, (signals.user >= 0).astype(target.dtype))
    if antennas == blocks == 1:
        level = jnp.where(jnp.isnan(channel), jnp.nan, _levels_in_a_chain(channel, weight))
    else:
        level = _levels_among(*_every_set(channel, weight, differentiable), users)
    return expm1(jnp.where(weight > 0, jnp.maximum(level, 0), 0) * weight)
