"""Rayleigh fading between the users and the relay, and its mean SNR from samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from hstc_jax._core.arguments import (
    Values,
    batch_shape,
    concrete_value,
    float_dtype,
    is_traced,
    per_user,
    real,
    sample_shape,
)
from hstc_jax._core.batched import batched_jit, sampler
from hstc_jax._core.domains import NON_NEGATIVE, SNR
from hstc_jax._core.estimates import mean_and_limits
from hstc_jax._core.streams import unit_exponential


def mean_snr(sigma2: Values, power: Values) -> Array:
    r"""Compute a user's mean received SNR from the paper's σ² and transmit power.

    The channel is h ~ CN(0, 2σ²) and the noise has unit power, so the mean SNR is

    .. math::
        \frac{1}{\lambda} = 2 P_1 \sigma^2.

    Args:
        sigma2: σ², the variance of each of the channel's real and imaginary parts.
        power: P1, the user's linear transmit power over the noise. It broadcasts against `sigma2`.

    Returns:
        The linear mean SNRs, in the broadcast shape.

    Example:
        >>> from hstc_jax import channel
        >>> print(channel.mean_snr([0.5, 2.5], power=10))
        [10. 50.]
    """
    dtype = float_dtype(sigma2, power)
    sigma2 = real("sigma2", sigma2, dtype, NON_NEGATIVE)
    power = real("power", power, dtype, NON_NEGATIVE)
    batch_shape(sigma2=sigma2.shape, power=power.shape)
    return _mean_snr(sigma2, power)


@batched_jit(core_ndim=(0, 0))
def _mean_snr(sigma2: Array, power: Array) -> Array:
    sigma2, power = jnp.broadcast_arrays(sigma2, power)
    valid = NON_NEGATIVE.holds(sigma2) & NON_NEGATIVE.holds(power)
    return jnp.where(valid, 2 * power * sigma2, jnp.nan)


def sample_snr(key: Array, mean_snr: Values, shape: int | Sequence[int] = ()) -> Array:
    """Draw the received SNRs of users in Rayleigh fading.

    Each SNR is exponential with its user's mean. The draws are differentiable in `mean_snr`.

    Args:
        key: a JAX random key.
        mean_snr: linear mean SNRs, of any shape. A mean of 0 gives an absent user.
        shape: the axes of independent draws, which go in front of the result's others.

    Returns:
        Linear SNRs, of shape `shape + mean_snr.shape`.

    Example:
        >>> import jax
        >>> from hstc_jax import channel
        >>> snr = channel.sample_snr(jax.random.key(0), [20.0, 5.0], 100_000)
        >>> print(snr.shape, snr.mean(0).round())
        (100000, 2) [20.  5.]
    """
    mean = real("mean_snr", mean_snr, float_dtype(mean_snr), SNR)
    return _sample_snr(key, mean, sample_shape(shape) + mean.shape)


@sampler
def _sample_snr(key: Array, mean: Array) -> Array:
    return unit_exponential(key, mean.shape, mean) * jnp.where(SNR.holds(mean), mean, jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeanSnrFit:
    """A mean SNR that `fit_mean_snr` estimated from samples.

    Attributes:
        mean_snr: (...) the linear estimate.
        low: (...) the lower end of its 95% interval.
        high: (...) the upper end.
        samples: (...) the number of samples behind it.
    """

    mean_snr: Float[Array, "*batch"]
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]
    samples: Int[Array, "*batch"]


def fit_mean_snr(snr: Values) -> MeanSnrFit:
    """Estimate a user's mean SNR from samples, by maximum likelihood.

    The interval is exact for independent Rayleigh samples.

    Args:
        snr: (..., samples) linear SNRs. A 0 or a masked entry is padding, and is not counted.

    Returns:
        A `MeanSnrFit` of shape (...).

    Example:
        >>> from hstc_jax import channel
        >>> fit = channel.fit_mean_snr([12.0, 3.0, 25.0, 8.0])
        >>> print(f"{fit.mean_snr:.1f}, from {fit.low:.1f} to {fit.high:.1f}")
        12.0, from 5.5 to 44.0
    """
    fit = _fit(per_user("snr", snr, float_dtype(snr), SNR, keep_tiny=True))
    if not is_traced(fit.samples) and not concrete_value(lambda x: x.all(), fit.samples):
        raise ValueError("snr needs one positive sample or more in every row")
    return fit


@batched_jit(core_ndim=(1,))
def _fit(snr: Array) -> MeanSnrFit:
    total = jnp.where(SNR.holds(snr).all(-1), snr.sum(-1), jnp.nan)
    count = (snr > 0).sum(-1, dtype=jnp.int32)
    mean, low, high = mean_and_limits(total, count)
    return MeanSnrFit(mean, low, high, count)
