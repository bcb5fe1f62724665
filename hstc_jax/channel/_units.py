"""Decibels."""

import jax.numpy as jnp
from jax import Array

from hstc_jax._arguments import NUMBER, Domain, Values, float_dtype, real

_POWER_RATIO = Domain("0 or more", 0, includes_low=True, includes_high=True)


def from_db(x: Values) -> Array:
    """The power ratio 10^(x/10). −inf dB gives 0, an absent user."""
    return jnp.power(10.0, real("x", x, float_dtype(x), NUMBER) / 10)


def to_db(x: Values) -> Array:
    """The power ratio `x` in decibels, 10·log10(x)."""
    return 10 * jnp.log10(real("x", x, float_dtype(x), _POWER_RATIO))
