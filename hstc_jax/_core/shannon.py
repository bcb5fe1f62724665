"""The capacity of a Gaussian channel and its inverse, and the interference that SIC leaves."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.elementary import LN2, accurate_expm1, divide, log1p, power_of_two


def capacity(snr: Array) -> Array:
    """C(snr) = log2(1 + snr)."""
    return divide(log1p(snr), LN2)


def required_snr(rate: Array) -> Array:
    """2^rate − 1: accurate for tiny rates, exact for whole ones, and the same on every device."""
    exponent = lax.stop_gradient(jnp.clip(jnp.floor(rate), 0, jnp.finfo(rate.dtype).maxexp - 1))
    power = power_of_two(exponent)
    return power * accurate_expm1((rate - exponent) * LN2) + (power - 1)


def sum_after(values: Float[Array, "*batch users"]) -> Float[Array, "*batch users"]:
    # Shift, then sum: subtracting a strong user from a total would lose the weak ones.
    later = jnp.concatenate([values[..., 1:], jnp.zeros_like(values[..., :1])], axis=-1)
    return lax.cumsum(later, values.ndim - 1, reverse=True)


def sum_before(values: Float[Array, "*batch users"]) -> Float[Array, "*batch users"]:
    return sum_after(values[..., ::-1])[..., ::-1]


def interference(snr: Array, residual: Array, distortion: Array) -> Array:
    """What each user hears of all the others. Its own distortion is left out."""
    return (1 + distortion) * sum_after(snr) + (residual + distortion) * sum_before(snr)
