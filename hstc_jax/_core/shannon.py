"""The capacity of a Gaussian channel and its inverse, and the interference that SIC leaves."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import LN2, accurate_expm1, divide, expm1, log1p, power_of_two
from hstc_jax._core.rows import over_first_axis, sum_below


def capacity(snr: Array) -> Array:
    """C(snr) = log2(1 + snr)."""
    return divide(log1p(snr), LN2)


def required_snr(rate: Array) -> Array:
    """2^rate − 1: accurate for tiny rates, exact for whole ones, and the same on every device."""
    exponent = lax.stop_gradient(jnp.clip(jnp.floor(rate), 0, jnp.finfo(rate.dtype).maxexp - 1))
    power = power_of_two(exponent)
    return power * accurate_expm1((rate - exponent) * LN2) + (power - 1)


def carried(sum_rate: Array, snr: Array | None) -> Array:
    """As much of a sum rate as a link of this SNR can carry."""
    if snr is None:
        return sum_rate
    snr = lax.broadcast_to_rank(snr, sum_rate.ndim)
    fits = sum_rate <= lax.stop_gradient(capacity(snr))
    return jnp.where(fits, sum_rate, capacity(jnp.where(fits, 0, snr)))


def sum_after(values: Array, axis: int = -1) -> Array:
    if axis == 0:
        return sum_below(values)
    # Shift, then sum: subtracting a strong user from a total would lose the weak ones.
    later, none = lax.slice_in_dim(values, 1, None, axis=axis), lax.index_in_dim(values, 0, axis)
    shifted = jnp.concatenate([later, jnp.zeros_like(none)], axis)
    return lax.cumsum(shifted, values.ndim - 1, reverse=True)


def sum_before(values: Array, axis: int = -1) -> Array:
    return jnp.flip(sum_after(jnp.flip(values, axis), axis), axis)


def interference(snr: Array, residual: Array, distortion: Array, axis: int = -1) -> Array:
    """What each user hears of all the others. Its own distortion is left out."""
    later, earlier = sum_after(snr, axis), sum_before(snr, axis)
    return (1 + distortion) * later + (residual + distortion) * earlier


def estimated_share(estimation_error: Array, total_mean_snr: Array) -> Array:
    """The error of the channel estimates counts as noise, which scales every SNR by this."""
    return divide(1 - estimation_error, 1 + estimation_error * total_mean_snr)


def sic_sinr(snr: Array, receiver: Any, axis: int = -1) -> Array:
    """For users in decoding order, at one antenna. The receiver's fields have the rank of `snr`."""
    if receiver is None:
        return divide(snr, 1 + sum_after(snr, axis))
    others = interference(snr, receiver.residual, receiver.distortion, axis)
    return divide(snr, 1 + receiver.distortion * snr + others)


def effective_snr(snr: Array) -> Array:
    """The one SNR whose capacity is the mean over the blocks, which are on the first axis."""
    if len(snr) == 1:
        return snr[0]
    return expm1(over_first_axis(jnp.add, log1p(snr)) * (1 / len(snr)))
