"""Rayleigh fading between the users and the relay."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax._arguments import Values, batch_shape, real, sample_shape
from hstc_jax._conversion import float_dtype
from hstc_jax._domains import NON_NEGATIVE, SNR
from hstc_jax._elementary import log
from hstc_jax._kernels import kernel, sampler


def mean_snr(sigma2: Values, power: Values) -> Array:
    """The mean received SNR 2·P1·σ² = 1/λ of a user with h ~ CN(0, 2σ²) and unit noise."""
    dtype = float_dtype(sigma2, power)
    sigma2 = real("sigma2", sigma2, dtype, NON_NEGATIVE)
    power = real("power", power, dtype, NON_NEGATIVE)
    batch_shape(sigma2=sigma2.shape, power=power.shape)
    return _mean_snr(sigma2, power)


@kernel(0, 0)
def _mean_snr(sigma2: Array, power: Array) -> Array:
    sigma2, power = jnp.broadcast_arrays(sigma2, power)
    valid = NON_NEGATIVE.holds(sigma2) & NON_NEGATIVE.holds(power)
    return jnp.where(valid, 2 * power * sigma2, jnp.nan)


def sample_snr(key: Array, mean_snr: Values, shape: int | Sequence[int] = ()) -> Array:
    """Draw received SNRs, exponential with the given means, of shape `shape + mean_snr.shape`.

    The draws are differentiable in `mean_snr`. A mean of 0 gives an absent user.
    """
    mean = real("mean_snr", mean_snr, float_dtype(mean_snr), SNR)
    return _sample_snr(key, mean, sample_shape(shape) + mean.shape)


@sampler
def _sample_snr(key: Array, mean: Array) -> Array:
    return unit_exponential(key, mean.shape, mean) * jnp.where(SNR.holds(mean), mean, jnp.nan)


def unit_exponential(key: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Exponential draws of mean 1 that are never 0 and resolve deep fades.

    `jax.random.exponential` has 23 bits in float32: it returns 0, an absent user, once in
    8 million draws, and is too coarse for outages below 1e-6. This uses all 32.
    """
    width = jnp.finfo(like.dtype).bits
    bits = jax.random.bits(key, shape, f"uint{width}")
    deep = (bits & 1) == 0
    # The distance from the nearer end of (0, 1) keeps its precision in both tails.
    distance = ((bits >> 1).astype(f"int{width}").astype(like.dtype) + 0.5) * 2.0**-width
    rounded = 1 - distance
    # log1p by one log and a first-order correction, which is cheaper than calling both.
    correction = jnp.where(deep, (distance - (1 - rounded)) / rounded, 0)
    return correction - log(jnp.where(deep, rounded, distance))
