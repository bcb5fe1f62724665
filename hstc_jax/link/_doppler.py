"""How much of a fade is left after a user has moved."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import Values
from hstc_jax._core.elementary import divide
from hstc_jax.link._quantities import LIGHT_M_A_SECOND, computed

_NODES, _FAR, _TERMS = 16, 25.0, 16  # either form is good to 1e-14 at `_FAR`


def doppler_correlation(speed_m_s: Values, frequency_ghz: Values, delay_ms: Values) -> Array:
    r"""Compute how well a moving user's channel is still known after a delay.

    This is Clarke's model, in which the scatterers lie evenly round the user:

    .. math::
        \rho = J_0(2 \pi f_D \tau), \quad f_D = \frac{v f}{c}.

    Past 0.38 wavelengths of travel ρ swings about 0. Its sign changes no SNR's distribution.

    Args:
        speed_m_s: the user's speed v, in m/s.
        frequency_ghz: the carrier frequency f, in GHz.
        delay_ms: the delay τ between a report and its slot, in ms.

    Returns:
        The correlation ρ of the channel's coefficients, in the arguments' broadcast shape.

    Example:
        >>> from hstc_jax import link
        >>> print(f"{link.doppler_correlation(speed_m_s=3, frequency_ghz=2, delay_ms=2):.3f}")
        0.984
    """
    return computed(_clarke, speed_m_s=speed_m_s, frequency_ghz=frequency_ghz, delay_ms=delay_ms)


def _clarke(speed_m_s: Array, frequency_ghz: Array, delay_ms: Array) -> Array:
    return _bessel_j0(speed_m_s * frequency_ghz * delay_ms * (math.tau * 1e6 / LIGHT_M_A_SECOND))


def _bessel_j0(x: Array) -> Array:
    """JAX's own `bessel_jn` is NaN at 0 and wrong for large arguments."""
    near, far = jnp.where(x < _FAR, x, 0), jnp.where(x < _FAR, _FAR, x)
    # The mean of cos(x·sin θ) by the midpoint rule, written so that it cannot pass 1.
    halves = np.sin((np.arange(_NODES) + 0.5) * (math.pi / 2 / _NODES)) / 2
    phases = near[..., None] * jnp.asarray(halves, x.dtype).reshape((1,) * x.ndim + (-1,))
    integral = 1 - 2 * (jnp.sin(phases) ** 2).mean(-1)

    # Hankel's expansion, whose terms fall in turn to the cosine and the sine of x − π/4.
    inverse, term, parts = divide(1, far), jnp.ones_like(x), [jnp.zeros_like(x)] * 2
    for k in range(_TERMS):
        parts[k % 2] += term * (-1) ** (k // 2)
        term *= inverse * ((2 * k + 1) ** 2 / (8 * (k + 1)))
    cos, sin = jnp.cos(far), jnp.sin(far)
    expansion = (parts[0] * (cos + sin) + parts[1] * (sin - cos)) * jnp.sqrt(inverse / math.pi)
    return jnp.where(x < _FAR, integral, expansion)
