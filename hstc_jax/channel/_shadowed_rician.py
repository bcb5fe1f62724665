"""Shadowed-Rician fading between the relay and the satellite."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import Values, batch_shape, real, sample_shape
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import DOMAINS, ELEVATION, NUMBER
from hstc_jax._core.elementary import exp
from hstc_jax._core.kernels import kernel
from hstc_jax._core.laws import Law, checked_law, refuse_inaccurate
from hstc_jax.channel._gain import Parameters, draw_gain, log_pdf_of, mean_gain, tails

# Abdi, Lau, Alouini and Kaveh (2003): cubics in the elevation, highest power first.
_ELEVATION_FIT = (
    (-4.7943e-8, 5.5784e-6, -2.1344e-4, 3.2710e-2),
    (6.3739e-5, 5.8533e-4, -1.5973e-1, 3.5156),
    (1.4428e-5, -2.3798e-3, 1.2702e-1, -1.4864),
)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class ShadowedRician(Law):
    """The distribution of the power gain |h|² = |√G + z|².

    The scattered part z is complex normal with power 2·`b0`. The line of sight's power G is gamma
    with shape `m` and mean `omega`. The parameters may be arrays, which broadcast. This is a
    pytree, so `jax.grad` with respect to it gives all three derivatives.

    A value that cannot be computed accurately raises `ValueError`, or is NaN under `jit`.
    """

    b0: Any
    m: Any
    omega: Any

    _DOMAINS = DOMAINS

    @classmethod
    def from_elevation(cls, degrees: Values) -> Self:
        """The fit of Abdi, Lau, Alouini and Kaveh (2003), for elevations of 20° to 80°."""
        return cls(*_at_elevation(real("degrees", degrees, float_dtype(degrees), ELEVATION)))

    @property
    def mean(self) -> Array:
        """E|h|² = 2·b0 + Ω."""
        return mean_gain(self._parameters())

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Exact draws of shape `shape + self.shape`, differentiable in the parameters."""
        return draw_gain(key, self._parameters(), sample_shape(shape) + self.shape)

    def log_pdf(self, x: Values) -> Array:
        """The log of the density at `x`."""
        return refuse_inaccurate(log_pdf_of(*self._at(x)))

    def cdf(self, x: Values) -> Array:
        """P(|h|² ≤ x), with full relative accuracy however small it is."""
        return refuse_inaccurate(tails(*self._at(x))[0])

    def sf(self, x: Values) -> Array:
        """P(|h|² > x), with full relative accuracy however small it is."""
        return exp(refuse_inaccurate(tails(*self._at(x))[1]))

    def cdf_and_log_sf(self, x: Values) -> tuple[Array, Array]:
        """`cdf(x)` and the log of `sf(x)` for the cost of one. The log never underflows."""
        cdf, log_sf = tails(*self._at(x))
        return refuse_inaccurate(cdf), refuse_inaccurate(log_sf)

    def _parameters(self, *others: Any) -> Parameters:
        law = checked_law(self, float_dtype(*others, self.b0, self.m, self.omega))
        return Parameters(law.b0, law.m, law.omega)

    def _at(self, x: Values) -> tuple[Parameters, Array]:
        points = real("x", x, float_dtype(x, self.b0, self.m, self.omega), NUMBER)
        batch_shape(x=points.shape, fading=self.shape)
        return self._parameters(points), points


HEAVY = ShadowedRician(0.063, 0.739, 8.97e-4)
AVERAGE = ShadowedRician(0.126, 10.1, 0.835)
LIGHT = ShadowedRician(0.158, 19.4, 1.29)


@kernel(0)
def _at_elevation(angle: Array) -> list[Array]:
    offset = jnp.where(ELEVATION.holds(angle), angle - 20, jnp.nan)
    # Ω's terms cancel to 1% of their size at 20°, so the cubics are expanded about it.
    cubics = (np.poly1d(cubic)(np.poly1d([1, 20])).coeffs for cubic in _ELEVATION_FIT)
    return [jnp.polyval(jnp.asarray(cubic, angle.dtype), offset) for cubic in cubics]
