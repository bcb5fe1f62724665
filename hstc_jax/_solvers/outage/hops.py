"""Theorem 2: the outage of each hop, of the whole uplink, and of each user."""

import math

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import batch_shape
from hstc_jax._core.batched import batched_jit, map_batch
from hstc_jax._core.domains import OUTAGE_RATE, POSITIVE, RELAY_POWER
from hstc_jax._core.elementary import divide, exp, expm1, log1p
from hstc_jax._solvers.outage import closed_forms
from hstc_jax._solvers.outage.codewords import link_outage
from hstc_jax._solvers.outage.first_hop import (
    failure_and_success,
    log_probability,
    log_probability_by_user,
)
from hstc_jax._solvers.uplink import UPLINK_NDIM, Blocks, Link, Uplink, bounded_snr, link_shapes


@batched_jit(core_ndim=(1, 1, 0))
def total_weight(weights: Array, used: Array, count: Array) -> Array:
    weights, used, count = jnp.broadcast_arrays(weights, used, count[..., None])
    good = POSITIVE.holds(weights) & (count <= weights.shape[-1])
    total = jnp.where(used, jnp.where(good, weights, jnp.nan), 0).sum(-1)
    return jnp.where(count[..., 0] >= 0, total, jnp.nan)


@batched_jit(core_ndim=(0, 0, 0, 0))
def second_hop(link: Link, rate: Array, count: Array, blocks: Blocks | None) -> tuple[Array, Array]:
    """The outage, and the log of its complement. `count` may be a sum of weights."""
    power, rate, count = jnp.broadcast_arrays(link.power, rate, count)
    valid = RELAY_POWER.holds(power) & OUTAGE_RATE.holds(rate) & (count >= 0)
    total = count.astype(rate.dtype) * rate
    if blocks is not None:
        failure = link_outage(link.fading, power, jnp.where(valid, total, jnp.nan), blocks.count)
        return failure, jnp.where(
            failure >= 1, -jnp.inf, log1p(-jnp.where(failure >= 1, 0, failure))
        )
    needed = bounded_snr(total)
    endless = jnp.isinf(needed)
    threshold = divide(jnp.where(endless, 0, needed), power)
    threshold = jnp.where(endless & jnp.isfinite(power), jnp.inf, threshold)
    return link.fading.cdf_and_log_sf(jnp.where(valid, threshold, jnp.nan))


def second_hop_of(uplink: Uplink) -> tuple[Array, Array]:
    batch, size = uplink.batch, uplink.mean_snr.shape[-1]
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
        failure, log_probability = (
            x[count] for x in second_hop(link, rate, jnp.arange(size + 1), uplink.blocks)
        )
    else:
        failure, log_probability = second_hop(uplink.link, uplink.rate, count, uplink.blocks)
    return jnp.broadcast_to(failure, batch), jnp.broadcast_to(log_probability, batch)


def first_hop_arguments(uplink: Uplink) -> tuple[Array, Array | None, Array]:
    shape = (*uplink.batch, uplink.mean_snr.shape[-1])
    mask = None if uplink.mask is None else jnp.broadcast_to(uplink.mask, shape)
    largest = jnp.finfo(uplink.rate.dtype).max
    sinr = jnp.broadcast_to(lax.min(bounded_snr(uplink.rate), largest), shape[:-1])
    return jnp.broadcast_to(uplink.mean_snr, shape), mask, sinr


@batched_jit(core_ndim=(UPLINK_NDIM,))
def total_outage(uplink: Uplink) -> Array:
    if not uplink.is_paper_model:
        return _complement(closed_forms.log_probability(uplink) + second_hop_of(uplink)[1])
    first, success = failure_and_success(*first_hop_arguments(uplink))
    if uplink.link is None:
        return first
    second, log_second = second_hop_of(uplink)
    # Each form keeps the gradient's relative accuracy on its own side.
    passed = success * exp(log_second)
    return jnp.where(passed < 0.5, 1 - passed, first + success * second)


@batched_jit(core_ndim=(UPLINK_NDIM,))
def total_log_success(uplink: Uplink) -> Array:
    if not uplink.is_paper_model:
        return closed_forms.log_probability(uplink, tiny=True) + second_hop_of(uplink)[1]
    return log_probability(*first_hop_arguments(uplink)) + second_hop_of(uplink)[1]


@batched_jit(core_ndim=(UPLINK_NDIM,))
def noiseless_outage(uplink: Uplink) -> Array:
    return _complement(closed_forms.log_probability(uplink, thermal=0) + second_hop_of(uplink)[1])


def _complement(log_probability: Array) -> Array:
    # Each form keeps the gradient's relative accuracy on its own side.
    return jnp.where(log_probability < -1, 1 - exp(log_probability), 0 - expm1(log_probability))


@batched_jit(core_ndim=(UPLINK_NDIM,))
def outage_by_user(uplink: Uplink) -> Array:
    mean_snr, _, sinr = first_hop_arguments(uplink)
    present = jnp.broadcast_to(uplink.present, mean_snr.shape)
    second = jnp.where(present, second_hop_of(uplink)[1][..., None], 0)
    if not uplink.is_paper_model:
        return _complement(closed_forms.log_probability_by_user(uplink) + second)
    return 0 - expm1(log_probability_by_user(mean_snr, present, sinr) + second)
