"""Shadowed-Rician fading between the relay and the satellite."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import Values, real
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import DOMAINS, ELEVATION
from hstc_jax._core.kernels import kernel
from hstc_jax.channel._gain import Gain
from hstc_jax.channel._law import ANTENNAS, Fading

# Abdi, Lau, Alouini and Kaveh (2003): cubics in the elevation, highest power first.
_ELEVATION_FIT = (
    (-4.7943e-8, 5.5784e-6, -2.1344e-4, 3.2710e-2),
    (6.3739e-5, 5.8533e-4, -1.5973e-1, 3.5156),
    (1.4428e-5, -2.3798e-3, 1.2702e-1, -1.4864),
)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class ShadowedRician(Fading):
    r"""Shadowed-Rician fading, the usual model of a land-to-satellite link.

    The power gain is `|√G + z|²`. The scatter z is complex normal, and the power G of the line of
    sight has a gamma distribution. Abdi, Lau, Alouini and Kaveh (2003) give its density:

    .. math::
        f(x) = \frac{e^{-x / (2 b_0)}}{2 b_0} \left(\frac{2 b_0 m}{2 b_0 m + \Omega}\right)^m
        {}_1F_1\left(m; 1; \frac{\Omega x}{2 b_0 (2 b_0 m + \Omega)}\right).

    The mean is 2·b0 + Ω. The parameters may be arrays, which broadcast. This is a pytree, so
    `jax.grad` gives the derivative in each. A value that cannot be computed accurately raises
    `ValueError`, or is NaN under `jit`.

    Args:
        b0: half the linear mean power of the scatter.
        m: the shape of G, above 0. A larger m is a steadier line of sight.
        omega: Ω, the linear mean power of the line of sight.

    Example:
        >>> from hstc_jax import channel
        >>> print(f"{channel.ShadowedRician(b0=0.126, m=10.1, omega=0.835).mean:.3f}")
        1.087
    """

    b0: Any
    m: Any
    omega: Any

    _DOMAINS = DOMAINS

    @classmethod
    def from_elevation(cls, degrees: Values) -> Self:
        """Return the shadowing at an elevation, by the fit of Abdi and others (2003).

        Args:
            degrees: the satellite's elevation, from 20° to 80°, of any shape.

        Returns:
            A `ShadowedRician` whose parameters have that shape.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.ShadowedRician.from_elevation(40).mean:.2f}")
            0.77
        """
        return cls(*_at_elevation(real("degrees", degrees, float_dtype(degrees), ELEVATION)))

    def _gain(self) -> Gain:
        return Gain(self.b0, self.m, self.omega)

    def _of_branches(self, antennas: Any, *fields: Any) -> Fading:
        return CombinedShadowedRician(fields[0], fields[1], fields[2], antennas)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class CombinedShadowedRician(Fading):
    """What `ShadowedRician.combined` returns. The first three fields are one branch's."""

    b0: Any
    m: Any
    omega: Any
    antennas: Any

    _DOMAINS = DOMAINS | {"antennas": ANTENNAS}

    def _gain(self) -> Gain:
        return Gain(self.b0, self.m, self.omega).combined(self.antennas)

    def _of_branches(self, antennas: Any, *fields: Any) -> Fading:
        return CombinedShadowedRician(fields[0], fields[1], fields[2], fields[3] * antennas)


HEAVY = ShadowedRician(0.063, 0.739, 8.97e-4)
AVERAGE = ShadowedRician(0.126, 10.1, 0.835)
LIGHT = ShadowedRician(0.158, 19.4, 1.29)


@kernel(0)
def _at_elevation(angle: Array) -> list[Array]:
    offset = jnp.where(ELEVATION.holds(angle), angle - 20, jnp.nan)
    # Ω's terms cancel to 1% of their size at 20°, so the cubics are expanded about it.
    cubics = (np.poly1d(cubic)(np.poly1d([1, 20])).coeffs for cubic in _ELEVATION_FIT)
    return [jnp.polyval(jnp.asarray(cubic, angle.dtype), offset) for cubic in cubics]
