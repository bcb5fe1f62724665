"""What a fade has become since it was reported: the scatter ages, and a line of sight stays."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import amplitude, divide, power_of
from hstc_jax._core.streams import Streams, complex_normal
from hstc_jax._fading.gain import Gain


def times(coefficient: Array, factor: Array) -> Array:
    return lax.complex(coefficient.real * factor, coefficient.imag * factor)


def renewed(correlation: Array) -> Array:
    """√(1 − ρ²)."""
    return jnp.sqrt((1 - correlation) * (1 + correlation))


def aged_coefficient(reported: Array, fresh: Array, correlation: Array) -> Array:
    """ρ·h + √(1 − ρ²)·z."""
    pairs = (reported.real, fresh.real), (reported.imag, fresh.imag)
    return lax.complex(*(correlation * old + renewed(correlation) * new for old, new in pairs))


def draw_then_aged(
    gain: Gain, keys: tuple[Array, Array], correlation: Array
) -> tuple[Array, Array]:
    """A coefficient with this fading, of mean power 1, and its later self, up to a shared phase.

    The second key ages it.
    """
    (b0, m, omega, order), (first, ageing) = gain, map(Streams, keys)

    def gamma(key: Array, shape: Array) -> Array:
        drawn = Gain(b0, order=jnp.where(shape > 0, shape, 1)).draw(key)
        return jnp.where(shape > 0, drawn, 0)

    scatter, fresh = (
        times(complex_normal(x[0], b0.shape, b0), jnp.sqrt(2 * b0)) for x in (first, ageing)
    )
    pair = jnp.zeros_like(scatter), jnp.zeros_like(scatter)
    if omega is not None:
        direct = amplitude(omega if m is None else divide(omega, 2 * b0 * m) * gamma(first[1], m))
        direct = direct.astype(scatter.dtype)
        pair = direct + scatter, direct + aged_coefficient(scatter, fresh, correlation)
    if order is None:
        return pair
    # The other scattered parts are 2·order real normals, of which one lies along the old ones.
    order = order if omega is None else order - 1
    diffuse, along = gamma(first[2], order), complex_normal(ageing[1], b0.shape, b0).real
    later = aged_coefficient(amplitude(diffuse), along * jnp.sqrt(2 * b0), correlation).real ** 2
    later = jnp.where(
        order > 0, later + renewed(correlation) ** 2 * gamma(ageing[2], order - 0.5), 0
    )
    return with_phases(
        ageing[3], power_of(pair[0]) + diffuse, power_of(pair[1]) + later, correlation
    )


def with_phases(key: Array, gain: Array, later: Array, correlation: Array) -> tuple[Array, Array]:
    """Coefficients for a fading of power alone, of mean 1. The phase turns as a Rayleigh fade's."""
    turned = aged_coefficient(amplitude(gain), complex_normal(key, gain.shape, gain), correlation)
    size = power_of(turned)
    later = times(turned, amplitude(divide(later, jnp.where(size > 0, size, 1))))
    return amplitude(gain).astype(later.dtype), later
