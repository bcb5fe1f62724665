"""What a Rayleigh user's SNR has become since it was reported."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values, batch_shape, real, sample_shape
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import CORRELATION, SNR
from hstc_jax._core.elementary import amplitude
from hstc_jax._core.kernels import sampler
from hstc_jax._core.streams import unit_normal


def sample_aged_snr(
    key: Array, snr: Values, mean_snr: Values, correlation: Values, shape: int | Sequence[int] = ()
) -> Array:
    """Draw the SNRs of a slot for which Rayleigh users reported `snr`.

    A reported coefficient h has become ρ·h + √(1 − ρ²)·z, where z is a fresh fade with the same
    `mean_snr`. So ρ is the `correlation` of the coefficients, and that of the SNRs is ρ². At ρ = 1
    the reports come back unchanged, and an absent user always stays absent.

    The three broadcast against each other, so each user may have its own ρ, and `shape` goes in
    front. The draws are differentiable, but at ρ = ±1 their slope in ρ is not finite.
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
    fresh = unit_normal(key, snr.shape, snr)
    spread = jnp.sqrt((1 - correlation) * (1 + correlation)) * amplitude(mean)
    # z has no preferred phase, so h can be taken as real.
    aged = (correlation * amplitude(snr) + spread * fresh[..., 0]) ** 2 + (
        spread * fresh[..., 1]
    ) ** 2
    # A root and a square would round a fresh report. Adding `spread`, 0 here, keeps its slope.
    aged = jnp.where(spread > 0, aged, correlation**2 * snr + spread)
    aged = jnp.maximum(aged, jnp.finfo(aged.dtype).tiny)  # 0 would mean that the user has left
    valid = SNR.holds(snr) & SNR.holds(mean) & CORRELATION.holds(correlation)
    return jnp.where(valid, jnp.where(snr > 0, aged, 0), jnp.nan)
