"""What the packages know of a fading distribution without importing `channel`."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

from hstc_jax._core.arguments import has_concrete_nan
from hstc_jax._core.part import Part
from hstc_jax._core.platform import float64_advice

# One of `channel`'s distributions, or a user's object with `sample(key, shape)` and `cdf(x)`.
FadingLike: TypeAlias = Any


class Distribution(Part):
    """The mark of `channel`'s own distributions, whose fields are a batch of parameters."""


def refuse_inaccurate(values: Array, num_blocks: int = 1) -> Array:
    if has_concrete_nan(values):
        raise ValueError(
            f"the fading's distribution cannot be computed accurately in {values.dtype} here: m "
            "is too small, the line of sight too strong, or a cdf of your own not from 0 to 1"
            + (f"; or {num_blocks} blocks are too many for its quadrature" * (num_blocks != 1))
            + (f"; {float64_advice()}" if values.dtype == np.float32 else "")
        )
    return values
