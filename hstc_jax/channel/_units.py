"""Decibels."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import Values, float_dtype, real
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.domains import NUMBER, Domain
from hstc_jax._core.elementary import exp, log
from hstc_jax._core.platform import on_tpu

_POWER_RATIO = Domain("0 or more", 0, includes_low=True, includes_high=True)
_NEPERS_PER_DB = math.log(10) / 10
_DECADES = 37


def from_db(x: Values) -> Array:
    """Convert decibels to a linear power ratio.

    Args:
        x: values in dB, of any shape. −inf gives 0, which marks an absent user.

    Returns:
        The linear ratios, in the same shape.

    Example:
        >>> from hstc_jax import channel
        >>> print(channel.from_db([0, 3, 20]).round(1))
        [  1.   2. 100.]
    """
    x = real("x", x, float_dtype(x), NUMBER)
    return _from_db_by_decades(x) if on_tpu() else jnp.power(10.0, x / 10)


@batched_jit(core_ndim=(0,))
def _from_db_by_decades(x: Array) -> Array:
    """Whole-dB reports meet targets with equality, so the decades must be exact."""
    decade = jnp.clip(jnp.round(x * 0.1), -_DECADES, _DECADES)
    powers = jnp.asarray(10.0 ** np.arange(-_DECADES, _DECADES + 1), x.dtype)
    return powers[decade.astype(jnp.int32) + _DECADES] * exp((x - 10 * decade) * _NEPERS_PER_DB)


def to_db(x: Values) -> Array:
    """Convert a linear power ratio to decibels, 10·log10(x).

    Args:
        x: linear ratios of 0 or more, of any shape.

    Returns:
        The values in dB, in the same shape.

    Example:
        >>> from hstc_jax import channel
        >>> print(channel.to_db([1, 2, 100]).round(1))
        [ 0.  3. 20.]
    """
    return _to_db(real("x", x, float_dtype(x), _POWER_RATIO, keep_tiny=True))


@batched_jit(core_ndim=(0,))
def _to_db(x: Array) -> Array:
    return log(x) * (1 / _NEPERS_PER_DB) if on_tpu() else 10 * jnp.log10(x)
