"""The shadowed-Rician power gain on plain arrays: its mean, tails, density and draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.blocks import block_size, flatten, map_blocks, unflatten
from hstc_jax._core.derivatives import known_value
from hstc_jax._core.domains import NON_NEGATIVE, POSITIVE
from hstc_jax._core.elementary import divide, exp, log
from hstc_jax._core.kernels import kernel, sampler
from hstc_jax._core.streams import Streams, unit_exponential
from hstc_jax.channel._gamma import unit_gamma
from hstc_jax.channel._inversion import cdf_and_log_sf, log_density, shape_of

_NUMBERS_A_POINT = 512


class Parameters(NamedTuple):
    """A law's fields as arrays of one dtype that broadcast against each other."""

    b0: Array
    m: Array
    omega: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, self))


def _usable(fading: Parameters) -> tuple[Array, Array, Array, Array]:
    """b0, m and Ω in one shape, with 1 in place of bad values, and where they are good."""
    b0, m, omega = jnp.broadcast_arrays(*fading)
    valid = POSITIVE.holds(b0) & POSITIVE.holds(m) & NON_NEGATIVE.holds(omega)
    return jnp.where(valid, b0, 1), jnp.where(valid, m, 1), jnp.where(valid, omega, 1), valid


@kernel(0)
def mean_gain(fading: Parameters) -> Array:
    b0, _, omega, valid = _usable(fading)
    return jnp.where(valid, 2 * b0 + omega, jnp.nan)


def _in_blocks(function: Any, fading: Parameters, x: Array) -> Any:
    def on_block(x: Array, b0: Array, m: Array, omega: Array, valid: Array) -> Any:
        endless = jnp.isinf(x)
        y = divide(jnp.where(endless | (x < 0), 0, x), 2 * b0)
        y = jnp.where(endless & (x > 0), jnp.inf, y)
        values = function(y, shape_of(m, divide(omega, 2 * b0)))
        return jax.tree.map(lambda value: jnp.where(valid, value, jnp.nan), values)

    batch = np.broadcast_shapes(x.shape, fading.shape)
    columns = (flatten(array, batch) for array in (x, *_usable(fading)))
    # Reverse mode recomputes a block, where it would otherwise store every node of every point.
    size = block_size(_NUMBERS_A_POINT)
    kernel_of_block = jax.checkpoint(on_block) if np.prod(batch) > size else on_block
    return unflatten(map_blocks(kernel_of_block, size, *columns), batch)


@kernel(0, 0)
def tails(fading: Parameters, x: Array) -> tuple[Array, Array]:
    """The CDF, and the log of the survival function."""
    return _in_blocks(cdf_and_log_sf, fading, x)


@kernel(0, 0)
def log_pdf_of(fading: Parameters, x: Array) -> Array:
    density = _in_blocks(log_density, fading, x)
    scale = jnp.broadcast_to(2 * _usable(fading)[0], density.shape)
    return density - log(scale) + jnp.broadcast_to(jnp.where(x < 0, -jnp.inf, 0), scale.shape)


@sampler
def draw_gain(key: Array, fading: Parameters) -> Array:
    b0, m, omega, valid = _usable(fading)
    streams, lit = Streams(key), omega > 0
    gamma, log_gamma = unit_gamma(streams, 2, m)
    scattered = jnp.sqrt(2 * b0 * unit_exponential(streams[0], b0.shape, b0))
    half_angle = jax.random.uniform(streams[1], b0.shape, b0.dtype) * (np.pi / 2)
    # Through its logarithm, the amplitude keeps finite derivatives where the power underflows.
    log_power = jnp.where(lit, log(jnp.where(lit, omega, 1)) - log(m) + log_gamma, -jnp.inf)
    amplitude = jnp.sqrt(lax.stop_gradient(divide(omega, m) * gamma))
    direct = known_value(lambda x: exp(0.5 * x), amplitude, log_power)
    # This form of the cosine rule does not cancel in a deep fade.
    gain = (direct - scattered) ** 2 + 4 * direct * scattered * jnp.sin(half_angle) ** 2
    gain = known_value(_near_rayleigh, gain, gain, b0, m, jnp.where(lit, 0, omega))
    return jnp.where(valid, gain, jnp.nan)


def _near_rayleigh(gain: Array, b0: Array, m: Array, omega: Array) -> Array:
    """Where a Rayleigh draw moves, at a fixed quantile, to second order in a line of sight Ω.

    The amplitude √Ω has no derivative at 0, but the law has, and this gives it.
    """
    kappa, y = divide(omega, 2 * b0), divide(gain, 2 * b0)
    return gain * (1 + kappa + kappa * kappa * (1 - divide(1, m)) * (2 - y) / 4)
