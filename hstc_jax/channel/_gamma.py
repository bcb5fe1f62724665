"""Exact gamma draws in whole-array rounds. `jax.random.gamma` loops over its elements."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._streams import Streams
from hstc_jax.channel._rayleigh import unit_exponential


def unit_gamma(streams: Streams, first_stream: int, m: Array, shape: tuple[int, ...]) -> Array:
    """Gamma draws of shape parameter `m` and scale 1, differentiable in `m`.

    Marsaglia and Tsang's rejection method at m + 1, where 95% or more are accepted, times
    U^(1/m). It uses the streams from `first_stream` on.
    """
    fixed = lax.stop_gradient(m)
    d = jnp.broadcast_to(fixed + 2 / 3, shape)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, drawn = state
        normal = jax.random.normal(streams[stream], shape, m.dtype)
        s = normal * lax.rsqrt(9 * d)
        log_ratio = normal**2 / 2 + d * (3 * (jnp.log1p(s) - s) - s * s * (3 + s))
        accepted = (s > -1) & (-unit_exponential(streams[stream + 1], shape, m) < log_ratio)
        return stream + 2, jnp.where(accepted & (drawn == 0), d * (1 + s) ** 3, drawn)

    start = (jnp.uint32(first_stream + 1), jnp.zeros_like(d))
    _, drawn = lax.while_loop(lambda state: state[1].min(initial=1) == 0, attempt, start)
    m = jnp.broadcast_to(m, shape)
    shrink = jnp.exp(-unit_exponential(streams[first_stream], shape, m) / m)
    return _at_its_quantile(m + 1, drawn) * shrink


@jax.custom_jvp
def _at_its_quantile(m: Array, drawn: Array) -> Array:
    return drawn


@_at_its_quantile.defjvp
def _move_with_m(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _at_its_quantile(*primals), lax.random_gamma_grad(*primals) * tangents[0]
