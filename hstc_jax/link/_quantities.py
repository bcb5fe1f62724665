"""Named physical quantities, checked, and formulas of them that are NaN where one is bad."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import batch_shape, float_dtype, real
from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.domains import PHYSICAL
from hstc_jax._core.elementary import log

Quantities = dict[str, Array]
DB_PER_NEPER = 10 / math.log(10)
LIGHT_M_PER_SECOND = 299_792_458


def decibels(ratio: Array) -> Array:
    return DB_PER_NEPER * log(ratio)


_signature = functools.cache(inspect.signature)


def checked(**given: Any) -> tuple[Quantities, tuple[int, ...]]:
    """And the shape to which they broadcast."""
    dtype = float_dtype(*given.values())
    quantities = {name: real(name, x, dtype, PHYSICAL[name]) for name, x in given.items()}
    return quantities, batch_shape(**{name: x.shape for name, x in quantities.items()})


def where_valid(quantities: Quantities, result: Array) -> Array:
    """The quantities have the result's shape."""
    good = (PHYSICAL[name].holds(x) for name, x in quantities.items())
    return jnp.where(functools.reduce(jnp.logical_and, good), result, jnp.nan)


def computed(formula: Callable[..., Array], *given: Any) -> Array:
    """`formula(*given)`, on arrays of one shape, each checked as the quantity that it is there."""
    return _computed(formula, checked(**_signature(formula).bind(*given).arguments)[0])


@batched_jit(core_ndim=(STATIC, 0))
def _computed(formula: Callable[..., Array], quantities: Quantities) -> Array:
    wide = dict(zip(quantities, jnp.broadcast_arrays(*quantities.values()), strict=True))
    return where_valid(wide, formula(**wide))
