"""Theorem 2: the outage of each hop, of the whole uplink, and of each user."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import batch_shape
from hstc_jax._core.batched import batched_jit, map_batch
from hstc_jax._core.domains import OUTAGE_RATE, POSITIVE, RELAY_POWER
from hstc_jax._core.elementary import divide, exp, expm1, log1p
from hstc_jax._solvers.outage import closed_forms
from hstc_jax._solvers.outage.codewords import link_outage
from hstc_jax._solvers.outage.first_hop import failure_and_success, log_probability
from hstc_jax._solvers.uplink import UPLINK_NDIM, Blocks, Uplink, bounded_snr, link_shapes


@batched_jit(core_ndim=(1, 1, 0))
def total_weight(weights: Array, used: Array, count: Array) -> Array:
    weights, used, count = jnp.broadcast_arrays(weights, used, count[..., None])
    good = POSITIVE.holds(weights) & (count <= weights.shape[-1])
    total = jnp.where(used, jnp.where(good, weights, jnp.nan), 0).sum(-1)
    return jnp.where(count[..., 0] >= 0, total, jnp.nan)


@batched_jit(core_ndim=(0, 0, 0, 0))
def second_hop(link: Any, rate: Array, count: Array, blocks: Blocks) -> tuple[Array, Array]:
    """The outage, and the log of its complement. `count` may be a sum of weights."""
    power, rate, count = jnp.broadcast_arrays(link.power, rate, count)
    valid = RELAY_POWER.holds(power) & OUTAGE_RATE.holds(rate) & (count >= 0)
    total = count.astype(rate.dtype) * rate
    if blocks.count > 1:
        failure = link_outage(link.fading, power, jnp.where(valid, total, jnp.nan), blocks.count)
        is_sure = failure >= 1
        return failure, jnp.where(is_sure, -jnp.inf, log1p(-jnp.where(is_sure, 0, failure)))
    needed = bounded_snr(total)
    endless = jnp.isinf(needed)
    threshold = divide(jnp.where(endless, 0, needed), power)
    threshold = jnp.where(endless & jnp.isfinite(power), jnp.inf, threshold)
    return link.fading.cdf_and_log_sf(jnp.where(valid, threshold, jnp.nan))


def second_hop_of(uplink: Uplink) -> tuple[Array, Array]:
    batch, size = uplink.batch, uplink.num_users
    if uplink.link is None:
        zero = jnp.zeros(batch, uplink.rate.dtype)
        return zero, zero
    count = jnp.asarray(size) if uplink.mask is None else uplink.mask.sum(-1)
    if uplink.weights is not None:
        count = uplink.used_weights().sum(-1)
    shared = batch_shape(rate=uplink.rate.shape, **link_shapes(uplink.link))
    if math.prod(shared) == 1 and count.size > size and uplink.weights is None:
        # Only K differs across the batch, so each K is computed once.
        link, rate = map_batch(lambda x: x.reshape(()), (uplink.link, uplink.rate))
        found = tuple(x[count] for x in second_hop(link, rate, jnp.arange(size + 1), uplink.blocks))
    else:
        found = second_hop(uplink.link, uplink.rate, count, uplink.blocks)
    return jnp.broadcast_to(found[0], batch), jnp.broadcast_to(found[1], batch)


def _of_the_paper(uplink: Uplink) -> tuple[Array, Array | None, Array]:
    shape = (*uplink.batch, uplink.num_users)
    means, mask = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), (uplink.mean_snr, uplink.mask))
    sinr = lax.min(bounded_snr(uplink.rate), jnp.finfo(uplink.rate.dtype).max)
    return means, mask, jnp.broadcast_to(sinr, shape[:-1])


@batched_jit(core_ndim=(UPLINK_NDIM,))
def total_outage(uplink: Uplink) -> Array:
    if not uplink.is_paper_model:
        return _complement(closed_forms.log_probability(uplink) + second_hop_of(uplink)[1])
    first, success = failure_and_success(*_of_the_paper(uplink))
    if uplink.link is None:
        return first
    second, log_second = second_hop_of(uplink)
    # Each form keeps the gradient's relative accuracy on its own side.
    passed = success * exp(log_second)
    return jnp.where(passed < 0.5, 1 - passed, first + success * second)


@batched_jit(core_ndim=(UPLINK_NDIM,))
def total_log_success(uplink: Uplink) -> Array:
    if uplink.is_paper_model:
        return log_probability(*_of_the_paper(uplink)) + second_hop_of(uplink)[1]
    return closed_forms.log_probability(uplink, tiny=True) + second_hop_of(uplink)[1]


@batched_jit(core_ndim=(UPLINK_NDIM,))
def noiseless_outage(uplink: Uplink) -> Array:
    return _complement(closed_forms.log_probability(uplink, thermal=0) + second_hop_of(uplink)[1])


def _complement(log_probability: Array) -> Array:
    # Each form keeps the gradient's relative accuracy on its own side.
    return jnp.where(log_probability < -1, 1 - exp(log_probability), 0 - expm1(log_probability))


@batched_jit(core_ndim=(UPLINK_NDIM,))
def outage_by_user(uplink: Uplink) -> Array:
    first = closed_forms.log_probability_by_user(uplink)
    present = jnp.broadcast_to(uplink.present, first.shape)
    return _complement(first + jnp.where(present, second_hop_of(uplink)[1][..., None], 0))
