"""What the other packages know of a fading law."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

from hstc_jax._core.conversion import shows_nan
from hstc_jax._core.fields import Fields
from hstc_jax._core.platform import float64_advice

# One of `channel`'s laws, or a user's object with `sample(key, shape)` and `cdf(x)`.
AnyLaw: TypeAlias = Any


class Law(Fields):
    """The mark of `channel`'s own laws, whose fields are a batch of parameters."""


def refuse_inaccurate(values: Array, num_blocks: int = 1) -> Array:
    if shows_nan(values):
        raise ValueError(
            f"the fading's distribution cannot be computed accurately in {values.dtype} here: m "
            "is too small, the line of sight too strong, or a cdf of your own not from 0 to 1"
            + (f"; or {num_blocks} blocks are too many for its quadrature" * (num_blocks != 1))
            + (f"; {float64_advice()}" if values.dtype == np.float32 else "")
        )
    return values
