"""Nakagami fading."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hstc_jax._core.arguments import check
from hstc_jax._core.conversion import is_traced
from hstc_jax._core.domains import NAKAGAMI_M, POSITIVE
from hstc_jax._core.elementary import divide
from hstc_jax.channel._gain import Gain
from hstc_jax.channel._law import Fading


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class Nakagami(Fading):
    """The power gain under Nakagami-m fading: gamma, with shape `m` and mean `omega`.

    `m` is 0.5 or more, and 1 is Rayleigh fading. Like `ShadowedRician`, this is a pytree whose
    parameters may be arrays.
    """

    m: Any
    omega: Any = 1.0

    _DOMAINS = {"m": NAKAGAMI_M, "omega": POSITIVE}  # noqa: RUF012

    def _gain(self) -> Gain:
        return Gain(divide(self.omega, 2 * self.m), order=self.m)

    def _of_branches(self, antennas: Any, *fields: Any) -> Fading:
        m, omega = fields
        if is_traced(m, antennas):  # the product would bring a bad m into range
            antennas = antennas * jnp.where(NAKAGAMI_M.holds(m), 1, jnp.nan)
        else:
            check("m", np.asarray(m), NAKAGAMI_M)
        return Nakagami(m * antennas, omega * antennas)
