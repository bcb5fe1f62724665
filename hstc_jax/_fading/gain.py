"""The family that holds all our distributions, on plain arrays: its mean, tails and draws."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.batched import SHARED, batched_jit, by_compiler
from hstc_jax._core.blocks import block_size, flatten, is_small, map_blocks, unflatten
from hstc_jax._core.derivatives import known_value
from hstc_jax._core.elementary import amplitude, divide, exp, log, log1p
from hstc_jax._core.streams import Streams, exponential, half_angle_sine, uniforms
from hstc_jax._fading.gamma import log_gamma, unit_gamma
from hstc_jax._fading.inversion import Shape, cdf_and_log_sf, log_density, shape_of

_NUMBERS_PER_POINT = 512
# Bits -> an m at which a line of sight is steady to within rounding.
_STEADY = {32: 1e12, 64: 1e24}


class GainParts(NamedTuple):
    """A gain is the power of the parts that are only `scattered`, and of the one that is `lit`.

    That one holds the line of sight, whose power over its mean is exp(`log_shadowing`).
    """

    scattered: Any
    lit: Any = None
    log_shadowing: Any = None

    @property
    def total(self) -> Array:
        if self.lit is None:
            return self.scattered
        return self.lit if self.scattered is None else self.lit + self.scattered


class Gain(NamedTuple):
    """A line of sight of mean power `omega`, plus `order` scattered parts of power 2·`b0` each.

    The line of sight's power is gamma with shape `m`. Without an `m` it is steady, without an
    `omega` there is none, and without an `order` there is one part.
    """

    b0: Array
    m: Array | None = None
    omega: Array | None = None
    order: Array | None = None

    def combined(self, antennas: Array) -> "Gain":
        m, omega = (None if x is None else x * antennas for x in (self.m, self.omega))
        return Gain(self.b0, m, omega, antennas)

    @property
    def mean(self) -> Array:
        scattered = 2 * self.b0 if self.order is None else 2 * self.b0 * self.order
        return scattered if self.omega is None else scattered + self.omega

    def with_mean(self, mean: Array) -> "Gain":
        scale = divide(mean, self.mean)
        omega = None if self.omega is None else self.omega * scale
        return self._replace(b0=self.b0 * scale, omega=omega)

    @property
    def tail_length(self) -> Array:
        """The density falls as exp(−x/this), so only tilts below its inverse exist."""
        b0, m, omega, _ = self
        return 2 * b0 if m is None or omega is None else 2 * b0 + divide(omega, m)

    def tilted(self, tilt: Array) -> tuple["Gain", Array]:
        """The distribution whose density is e^(tilt·x)/M times this one's, and log M."""
        b0, m, omega, order = self
        widening = divide(1, 1 - 2 * b0 * tilt)
        log_mgf = -log1p(-2 * b0 * tilt) * (1 if order is None else order)
        if omega is not None:
            exponent, omega = tilt * widening * omega, widening**2 * omega
            if m is not None:
                share = divide(exponent, m)
                exponent, omega = -m * log1p(-share), divide(omega, 1 - share)
            log_mgf += exponent
        b0 = b0 * widening
        m, order = (None if x is None else jnp.broadcast_to(x, b0.shape) for x in (m, order))
        return Gain(b0, m, omega, order), log_mgf

    @property
    def num_uniforms(self) -> int:
        """Those that one draw takes."""
        if self.omega is None:
            return 1 if self.order is None else 2
        return 2 + 2 * (self.m is not None) + 2 * (self.order is not None)

    def draw(self, key: Array) -> Array:
        return self.at(uniforms(key, (self.num_uniforms, *self.b0.shape), self.b0.dtype)).total

    def at(self, numbers: Array) -> GainParts:
        """The draws that uniforms on a first axis stand for. The fields have the rank of a row."""
        if self.omega is None and self.order is None:
            return GainParts(2 * self.b0 * exponential(numbers[0]))
        if self.omega is None:
            return GainParts(self.diffuse(numbers))
        (direct, log_shadowing), b0, omega = self.direct(numbers), self.b0, self.omega
        scattered = jnp.sqrt(2 * b0 * exponential(numbers[0]))
        # This form of the cosine rule does not cancel in a deep fade.
        lit = (direct - scattered) ** 2 + 4 * direct * scattered * half_angle_sine(numbers[1]) ** 2
        lit = known_value(_near_rayleigh, lit, lit, b0, self.m, jnp.where(omega > 0, 0, omega))
        return GainParts(None if self.order is None else self.diffuse(numbers), lit, log_shadowing)

    def direct(self, numbers: Array) -> tuple[Array, Array | None]:
        """The amplitude of the line of sight, and the log of its power over its mean."""
        assert self.omega is not None
        if self.m is None:
            return amplitude(self.omega), None
        # Through its logarithm, the amplitude keeps finite derivatives where the power underflows.
        log_shadowing = unit_gamma(self.m, numbers[2:4])[1] - log(self.m)
        return amplitude(self.omega) * exp(0.5 * log_shadowing), log_shadowing

    @property
    def num_diffuse(self) -> Array:
        """Seen along the lines of sight, one part holds them all and the others only scatter."""
        assert self.order is not None
        return self.order if self.omega is None else self.order - 1

    def diffuse(self, numbers: Array) -> Array:
        """The power of those others, from the last two uniforms."""
        count = self.num_diffuse
        drawn = unit_gamma(jnp.where(count > 0, count, 1), numbers[-2:])[0]
        return jnp.where(count > 0, 2 * self.b0, 0) * drawn

    def untilted(self, parts: GainParts, tilt: Array) -> GainParts:
        """The `parts` of a draw from `tilted(tilt)`, as a draw from this fading would have them."""
        if self.m is None or self.omega is None:
            return parts
        share = divide(tilt * self.omega, (1 - 2 * self.b0 * tilt) * self.m)
        return parts._replace(log_shadowing=parts.log_shadowing - log1p(-share))

    def log_joint_density(self, parts: GainParts) -> Array:
        """Of a draw's `parts`. Unlike that of their total, it has a closed form."""
        (b0, m, omega, order), (scattered, lit, log_shadowing) = self, parts
        if omega is None:
            return _log_gamma_density(scattered, order, 2 * b0)
        direct, density = omega, jnp.zeros_like(lit)
        if m is not None:
            direct = omega * exp(log_shadowing)
            density = m * (log(m) + log_shadowing - exp(log_shadowing)) - log_gamma(m)
        if order is not None:
            power, shape = (jnp.where(order > 1, x, 1) for x in (scattered, order - 1))
            density += jnp.where(order > 1, _log_gamma_density(power, shape, 2 * b0), 0)
        return density + _log_rician_density(divide(lit, 2 * b0), divide(direct, 2 * b0)) - log(b0)

    def to_invert(self) -> Shape:
        b0, m, omega, order = self
        if omega is None:
            return shape_of(jnp.ones_like(b0), jnp.zeros_like(b0), order, lit=False)
        m = jnp.full_like(b0, _STEADY[jnp.finfo(b0.dtype).bits]) if m is None else m
        return shape_of(m, divide(omega, 2 * b0), order)


def usable_gain(distribution: Any) -> tuple[Gain, Array]:
    """A distribution's parameters in one shape, with 1 for bad values, and where they are good."""
    valid = distribution._is_valid()
    usable = jax.tree.map(
        lambda x: jnp.where(valid, jnp.broadcast_to(x, valid.shape), 1), distribution
    )
    return usable._gain(), valid


@batched_jit(core_ndim=(0,))
def mean_gain(distribution: Any) -> Array:
    gain, valid = usable_gain(distribution)
    return jnp.where(valid, gain.mean, jnp.nan)


def _in_blocks(function: Any, distribution: Any, x: Array) -> Any:
    def on_block(x: Array, gain: Gain, valid: Array) -> Any:
        endless = jnp.isinf(x)
        y = divide(jnp.where(endless | (x < 0), 0, x), 2 * gain.b0)
        y = jnp.where(endless & (x > 0), jnp.inf, y)
        values = function(y, gain.to_invert())
        return jax.tree.map(lambda value: jnp.where(valid, value, jnp.nan), values)

    batch = jnp.broadcast_shapes(x.shape, distribution.shape)
    columns = jax.tree.map(lambda array: flatten(array, batch), (x, *usable_gain(distribution)))
    # Reverse mode recomputes a block, where it would otherwise store every node of every point.
    size = block_size(_NUMBERS_PER_POINT)
    kernel_of_block = on_block if is_small(math.prod(batch), size) else jax.checkpoint(on_block)
    return unflatten(map_blocks(kernel_of_block, size, *columns), batch)


@batched_jit(core_ndim=(0, 0))
def tails(distribution: Any, x: Array) -> tuple[Array, Array]:
    """The CDF, and the log of the survival function."""
    return _in_blocks(cdf_and_log_sf, distribution, x)


@batched_jit(core_ndim=(0, 0))
def log_pdf_of(distribution: Any, x: Array) -> Array:
    density = _in_blocks(log_density, distribution, x)
    density -= log(jnp.broadcast_to(2 * usable_gain(distribution)[0].b0, density.shape))
    return jnp.where(
        jnp.broadcast_to(x < 0, density.shape) & ~jnp.isnan(density), -jnp.inf, density
    )


@functools.partial(jax.jit, static_argnums=2)
def draw_gain(key: Array, distribution: Any, shape: tuple[int, ...]) -> Array:
    return _draw_like(key, distribution, jnp.broadcast_to(distribution._is_valid(), shape))


@batched_jit(core_ndim=(SHARED, 0, 0), spread=by_compiler)
def _draw_like(key: Array, distribution: Any, valid: Array) -> Array:
    gain = jax.tree.map(
        lambda x: lax.broadcast_to_rank(x, valid.ndim), usable_gain(distribution)[0]
    )
    numbers = uniforms(Streams(key)[0], (gain.num_uniforms, *valid.shape), gain.b0.dtype)
    return jnp.where(valid, gain.at(numbers).total, jnp.nan)


def _log_gamma_density(x: Array, shape: Array | None, scale: Array) -> Array:
    if shape is None:
        return -divide(x, scale) - log(scale)
    log_x = log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))
    return (shape - 1) * log_x - divide(x, scale) - shape * log(scale) - log_gamma(shape)


def _log_rician_density(x: Array, direct: Array) -> Array:
    """In units of the scattered power. The series has the slope at 0 that the root has not."""
    is_near_0 = x * direct < 0.01
    small, large = jnp.where(is_near_0, x * direct, 0), jnp.where(is_near_0, 1, x * direct)
    log_bessel = 2 * jnp.sqrt(large) + log(lax.bessel_i0e(2 * jnp.sqrt(large)))
    return jnp.where(is_near_0, small * (1 - small * (1 / 4 - small / 9)), log_bessel) - x - direct


def _near_rayleigh(gain: Array, b0: Array, m: Array | None, omega: Array) -> Array:
    """Where a Rayleigh draw moves, at a fixed quantile, to second order in a line of sight Ω.

    The amplitude √Ω has no derivative at 0, but the distribution has, and this gives it.
    """
    kappa, y = divide(omega, 2 * b0), divide(gain, 2 * b0)
    steadiness = 1 if m is None else 1 - divide(1, m)
    return gain * (1 + kappa + kappa * kappa * steadiness * (2 - y) / 4)
