"""The gamma function, and exact gamma draws in whole-array rounds, which JAX's are not."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.blocks import is_small, short_loops
from hstc_jax._core.derivatives import with_derivative_of
from hstc_jax._core.elementary import divide, exp, expm1, log, log1p
from hstc_jax._core.rows import materialised
from hstc_jax._core.streams import Streams, is_quicker_in_one_row, unit_exponential

# Bits -> the spacing of a double-exponential rule for integrals from 0 to infinity.
_SPACING = {32: 0.25, 64: 0.08}
_SHIFT = 10
_SHORT_ROW = 2**15  # draws, too few to repay the compiling of a second way to make them


@short_loops()
def unit_gamma(streams: Streams, first_stream: int, m: Array) -> tuple[Array, Array]:
    """Gamma draws of shape parameter `m` and scale 1, and their logs, differentiable in `m`.

    Marsaglia and Tsang's rejection method at m + 1, where 95% or more are accepted, times
    U^(1/m). It uses the streams from `first_stream` on. For small m a draw can underflow.
    """
    d = lax.stop_gradient(m) + 2 / 3

    def attempt(stream: Array, places: Any = ...) -> Array:
        """The draws at these `places`, and 0 for those that are rejected."""
        normal, own_d = jax.random.normal(streams[stream], m.shape, m.dtype)[places], d[places]
        s = normal * lax.rsqrt(9 * own_d)
        log_ratio = 0.5 * normal**2 + own_d * (3 * (log1p(s) - s) - s * s * (3 + s))
        log_uniform = -exponential(streams[stream + 1])[places]
        return jnp.where((s > -1) & (log_uniform < log_ratio), own_d * (1 + s) ** 3, 0)

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, drawn = state
        return stream + 2, jnp.where(drawn == 0, attempt(stream), drawn)

    def exponential(key: Array) -> Array:
        return unit_exponential(key, m.shape, m)

    first = jnp.uint32(first_stream + 1)
    if is_quicker_in_one_row() and m.ndim == 1 and not is_small(m.size, _SHORT_ROW):
        drawn = _only_where_rejected(attempt, first)
        shrink = materialised(exponential, streams[first_stream])
    else:
        start = first, jnp.zeros_like(d)
        drawn = lax.while_loop(lambda state: state[1].min(initial=1) == 0, again, start)[1]
        shrink = exponential(streams[first_stream])
    log_shrink = divide(-shrink, m)
    drawn = with_derivative_of(lambda x, a, moved: quantile_slope(a, x) * moved, drawn, m + 1)
    return drawn * exp(log_shrink), log(drawn) + log_shrink


def _only_where_rejected(attempt: Callable[..., Array], first: Array) -> Array:
    """The same draws. Few are rejected, so after the first attempt a turn makes one in each 32."""

    def rejected(drawn: Array) -> Array:
        """As the bits of a word for each 32 draws."""
        flags = jnp.pad(drawn == 0, (0, -len(drawn) % 32)).reshape(32, -1).astype(jnp.uint32)
        return functools.reduce(lambda word, row: 2 * word + row, list(flags)[::-1])

    def turn(state: Any) -> Any:
        stream, words, drawn = state
        lowest_bit = lax.population_count(~words & (words - 1))  # 32, past the end, for none
        places = lowest_bit * len(words) + lax.iota(jnp.uint32, len(words))
        drawn = drawn.at[places].set(attempt(stream, places), mode="drop")
        words &= words - 1
        goes_on = words.max() > 0
        return *lax.cond(
            goes_on, lambda: (stream, words), lambda: (stream + 2, rejected(drawn))
        ), drawn

    drawn = attempt(first)
    return lax.while_loop(lambda x: x[1].max() > 0, turn, (first + 2, rejected(drawn), drawn))[2]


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
