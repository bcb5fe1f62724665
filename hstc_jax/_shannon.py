"""The capacity of a Gaussian channel and its inverse."""

import math

import jax.numpy as jnp
from jax import Array, lax

LN2 = math.log(2)


def capacity(snr: Array) -> Array:
    """C(snr) = log2(1 + snr)."""
    return jnp.log1p(snr) / LN2


def required_snr(rate: Array) -> Array:
    """2^rate − 1: accurate for tiny rates, and exact for whole ones."""
    info = jnp.finfo(rate.dtype)
    exponent = lax.stop_gradient(jnp.clip(jnp.floor(rate), 0, info.maxexp - 1))
    # XLA's exp2 goes through exp and misses whole powers, so the power is built from its bits.
    biased = exponent.astype(f"int{info.bits}") + (info.maxexp - 1)
    power = lax.bitcast_convert_type(biased << info.nmant, rate.dtype)
    return power * jnp.expm1((rate - exponent) * LN2) + (power - 1)
