"""The gamma function, and gamma draws with no rejection loop.

With b = 1/√a, the quantile of shape a is a·exp(b·g), where g tends to the normal quantile as b goes
to 0. g is a smooth function of b and of t = ±√(−log(4·p·(1 − p))), for the probability p. One
Chebyshev series in both gives it to rounding, so plain differentiation gives its slope in a.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from hstc_jax._core.elementary import divide, exp, log
from hstc_jax._core.streams import exponential

_SHIFT = 10
_MOST_B = 1.05  # past any b, as the series' slope is worked out badly at its very end
# By a float's bits: a t beyond that of any uniform, and the terms in b and in t.
_SERIES = {32: (4.7, 40, 32), 64: (6.7, 160, 96)}


@functools.cache
def _coefficients(bits: int) -> np.ndarray:
    """(terms in t, terms in b). A negative b mirrors t, which keeps SciPy from a huge shape."""
    from scipy import special  # start-up that only such a fading needs

    reach, in_b, in_t = _SERIES[bits]
    u, v = chebyshev.chebpts1(in_b), chebyshev.chebpts1(in_t)
    b = _MOST_B * u[:, None]
    a, t = b**-2, reach * v * np.sign(b)
    tail = np.exp(-t * t) / (2 + 2 * np.sqrt(-np.expm1(-t * t)))
    x = np.where(t < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail))
    return chebyshev.chebfit(v, chebyshev.chebfit(u, np.log(x / a) / b, in_b - 1).T, in_t - 1)


def log_quantile_over_mean(a: Array, uniform: Array) -> Array:
    """Of the gamma distribution, for a shape `a` of 1 or more that has the rank of `uniform`."""
    bits, b = jnp.finfo(a.dtype).bits, lax.rsqrt(a)
    series = jnp.asarray(_coefficients(bits), a.dtype)
    orders = lax.broadcasted_iota(a.dtype, (series.shape[1], *a.shape), 0)
    basis = jnp.cos(orders * jnp.arccos(b * (1 / _MOST_B))[None])
    terms = jnp.tensordot(series, basis, 1, precision=lax.Precision.HIGHEST)

    tail = jnp.abs(uniform)
    inside, outside = (1 - 2 * tail) ** 2, 4 * tail * (1 - tail)
    t = jnp.sqrt(exponential(jnp.where(inside < 0.5, inside + 1e-30, -outside)))
    t = jnp.minimum(t * (1 / _SERIES[bits][0]), 1) * -jnp.sign(uniform)
    low: Any = 0
    high: Any = 0
    for term in list(terms)[:0:-1]:  # Clenshaw's recurrence
        low, high = term - high + (t + t) * low, low
    return b * (terms[0] - high + t * low)


def unit_gamma(m: Array, numbers: Array) -> tuple[Array, Array]:
    """Gamma draws of shape `m` and scale 1, and their logs, from two uniforms on a first axis.

    Each is one of shape m + 1, times U^(1/m). For small m a draw can underflow.
    """
    exponent = log_quantile_over_mean(m + 1, numbers[0]) - divide(exponential(-numbers[1]), m)
    return (m + 1) * exp(exponent), log(m + 1) + exponent


def log_gamma(a: Array) -> Array:
    """log Γ(a) by Stirling's series, from our own log. XLA's rests on a TPU's coarse one."""
    inverse = divide(1, a + _SHIFT)
    bernoulli = [-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]
    series = inverse * jnp.polyval(jnp.asarray(bernoulli, a.dtype), inverse * inverse)
    shifted = functools.reduce(jnp.multiply, ((a + k) * inverse for k in range(_SHIFT)))
    rest = series + (0.5 * math.log(2 * math.pi) - _SHIFT) - log(shifted)
    return rest - a - (a - 0.5) * log(inverse)
