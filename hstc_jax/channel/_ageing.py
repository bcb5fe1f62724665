"""What a user's fade has become since it was reported: the scatter ages, a line of sight stays."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values, batch_shape, float_dtype, real, sample_shape
from hstc_jax._core.batched import sampler
from hstc_jax._core.domains import CORRELATION, SNR
from hstc_jax._core.elementary import amplitude, power_of
from hstc_jax._core.streams import complex_normal
from hstc_jax._fading.ageing import aged_coefficient, renewed, times


def sample_aged_snr(
    key: Array, snr: Values, mean_snr: Values, correlation: Values, shape: int | Sequence[int] = ()
) -> Array:
    r"""Draw the true SNRs of a slot, given the outdated SNRs that Rayleigh users reported.

    With z a fresh draw of the same mean power, a reported coefficient h has become

    .. math::
        \rho h + \sqrt{1 - \rho^2} z.

    At ρ = 1 the reports come back unchanged, and an absent user always stays absent. The draws are
    differentiable, but at ρ = ±1 their slope in ρ is not finite.

    Args:
        key: a JAX random key.
        snr: the reported linear SNRs, of any shape.
        mean_snr: the users' linear mean SNRs, which broadcast against `snr`.
        correlation: ρ, from −1 to 1. It is the correlation of the coefficients, so that of the SNRs
            is ρ². It broadcasts too, so each user may have its own.
        shape: the axes of independent draws, which go in front of the result's others.

    Returns:
        Linear SNRs, whose shape is `shape` and then that of the three arrays broadcast.

    Example:
        >>> import jax
        >>> from hstc_jax import channel
        >>> aged = channel.sample_aged_snr(jax.random.key(0), 50.0, 10.0, 0.5, 100_000)
        >>> print(f"{aged.mean():.0f}")  # 0.25·50 + 0.75·10
        20
    """
    dtype = float_dtype(snr, mean_snr, correlation)
    given = {
        "snr": real("snr", snr, dtype, SNR),
        "mean_snr": real("mean_snr", mean_snr, dtype, SNR),
        "correlation": real("correlation", correlation, dtype, CORRELATION),
    }
    each = batch_shape(**{name: x.shape for name, x in given.items()})
    return _aged(key, tuple(given.values()), sample_shape(shape) + each)


@sampler
def _aged(key: Array, given: tuple[Array, ...]) -> Array:
    snr, mean, correlation = given
    spread = renewed(correlation) * amplitude(mean)
    # z has no preferred phase, so h can be taken as real.
    fresh = times(complex_normal(key, snr.shape, snr), amplitude(mean))
    aged = power_of(aged_coefficient(amplitude(snr), fresh, correlation))
    # A root and a square would round a fresh report. Adding `spread`, 0 here, keeps its slope.
    aged = jnp.where(spread > 0, aged, correlation**2 * snr + spread)
    aged = jnp.maximum(aged, jnp.finfo(aged.dtype).tiny)  # 0 would mean that the user has left
    valid = SNR.holds(snr) & SNR.holds(mean) & CORRELATION.holds(correlation)
    return jnp.where(valid, jnp.where(snr > 0, aged, 0), jnp.nan)
