"""Rayleigh fading between the users and the relay."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values, batch_shape, real, sample_shape
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import NON_NEGATIVE, SNR
from hstc_jax._core.kernels import kernel, sampler
from hstc_jax._core.streams import unit_exponential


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
