"""The gamma function, and exact gamma draws in whole-array rounds, which JAX's are not."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.derivatives import moving_as
from hstc_jax._core.elementary import divide, exp, expm1, log, log1p
from hstc_jax._core.streams import Streams, unit_exponential

# Bits -> the spacing of a double-exponential rule for integrals from 0 to infinity.
_SPACING = {32: 0.25, 64: 0.08}
_SHIFT = 10


def unit_gamma(streams: Streams, first_stream: int, m: Array) -> tuple[Array, Array]:
    """Gamma draws of shape parameter `m` and scale 1, and their logs, differentiable in `m`.

    Marsaglia and Tsang's rejection method at m + 1, where 95% or more are accepted, times
    U^(1/m). It uses the streams from `first_stream` on. For small m a draw can underflow.
    """
    d = lax.stop_gradient(m) + 2 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, drawn = state
        normal = jax.random.normal(streams[stream], m.shape, m.dtype)
        s = normal * lax.rsqrt(9 * d)
        log_ratio = 0.5 * normal**2 + d * (3 * (log1p(s) - s) - s * s * (3 + s))
        accepted = (s > -1) & (-unit_exponential(streams[stream + 1], m.shape, m) < log_ratio)
        return stream + 2, jnp.where(accepted & (drawn == 0), d * (1 + s) ** 3, drawn)

    start = (jnp.uint32(first_stream + 1), jnp.zeros_like(d))
    _, drawn = lax.while_loop(lambda state: state[1].min(initial=1) == 0, attempt, start)
    log_shrink = divide(-unit_exponential(streams[first_stream], m.shape, m), m)
    drawn = moving_as(lambda x, a, moved: quantile_slope(a, x) * moved, drawn, m + 1)
    return drawn * exp(log_shrink), log(drawn) + log_shrink


def log_gamma(a: Array) -> Array:
    """log Γ(a) by Stirling's series, from our own log. XLA's rests on a TPU's coarse one."""
    inverse = divide(1, a + _SHIFT)
    bernoulli = [-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]
    series = inverse * jnp.polyval(jnp.asarray(bernoulli, a.dtype), inverse * inverse)
    shifted = functools.reduce(jnp.multiply, ((a + k) * inverse for k in range(_SHIFT)))
    rest = series + (0.5 * math.log(2 * math.pi) - _SHIFT) - log(shifted)
    return rest - a - (a - 0.5) * log(inverse)


def _log_less_digamma(a: Array) -> Array:
    """log(a) − ψ(a), with no cancellation."""
    inverse = divide(1, a + _SHIFT)
    square = inverse * inverse
    bernoulli = jnp.asarray([1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12], a.dtype)
    series = 0.5 * inverse + square * jnp.polyval(bernoulli, square)
    return series + sum(divide(1, a + k) for k in range(_SHIFT)) - log1p(divide(_SHIFT, a))


def quantile_slope(a: Array, x: Array) -> Array:
    """dx/da with the gamma CDF at x held fixed. Unlike JAX's own, it has derivatives itself.

    It is ±∫ (log t − ψ(a))·p(t)/p(x) dt over the nearer tail, taken in u = |log(t/x)|.
    """
    spacing = _SPACING[jnp.finfo(x.dtype).bits]
    v = np.arange(-3.2, 4, spacing)
    nodes = np.exp(v - np.exp(-v))
    rule = jnp.asarray([nodes, spacing * nodes * (1 + np.exp(-v))], x.dtype).T
    side = jnp.where(x > a, 1, -1).astype(x.dtype)
    step = lax.stop_gradient(divide(side, jnp.abs(x - a) + jnp.sqrt(2 * x)))
    score = log(divide(x, a)) + _log_less_digamma(a)

    @jax.checkpoint
    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        u = step * node[0]
        return total + node[1] * (score + u) * exp(a * u - x * expm1(u)), None

    return x * step * lax.scan(add_node, jnp.zeros_like(x), rule)[0]
