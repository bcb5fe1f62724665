"""Nakagami fading."""

from __future__ import annotations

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
    r"""Nakagami-m fading, whose power gain has a gamma distribution.

    .. math::
        f(x) = \left(\frac{m}{\Omega}\right)^m \frac{x^{m-1}}{\Gamma(m)} e^{-m x / \Omega}

    The parameters may be arrays, which broadcast. This is a pytree, so `jax.grad` gives the
    derivative in each.

    Args:
        m: the shape, 0.5 or more. 1 is Rayleigh fading, and a larger m fades less.
        omega: Ω, the linear mean power gain.

    Example:
        >>> from hstc_jax import channel
        >>> print(f"{channel.Nakagami(m=1).cdf(1.0):.3f}")  # 1 − 1/e
        0.632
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
