"""The relay's imperfections."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax

from hstc_jax._core.domains import RECEIVER
from hstc_jax._core.fields import Fields


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class Receiver(Fields):
    """The imperfections of the relay's receiver. With all of them 0 it is the paper's.

    This is a pytree, and its fields may be arrays, which broadcast against the batch.

    Args:
        residual: ε, the share of a decoded user's power that cancellation leaves, from 0 to 1.
        distortion: κ², the hardware's noise as a share of all received power, the user's own too.
            It is the square of the error vector magnitude.
        estimation_error: e, the share of each channel's mean power that its estimate misses, from 0
            to 1. It counts as noise, so each SNR is scaled by (1 − e)/(1 + e·Σ mean SNR).

    Example:
        >>> from hstc_jax import sic
        >>> print(sic.sinr([10.0, 4.0], receiver=sic.Receiver(residual=0.1)))
        [2. 2.]
    """

    residual: Any = 0.0
    distortion: Any = 0.0
    estimation_error: Any = 0.0

    _DOMAINS = RECEIVER
