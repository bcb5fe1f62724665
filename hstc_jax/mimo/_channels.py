"""Rayleigh channels to several antennas, and a user's beam."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import Values, batch_shape, real, sample_shape
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import ANTENNA_CORRELATION, SNR
from hstc_jax._core.elementary import amplitude, divide
from hstc_jax._core.kernels import SHARED, STATIC, kernel
from hstc_jax._core.meshes import by_compiler
from hstc_jax._core.streams import unit_normal
from hstc_jax.mimo._arguments import checked_antennas, checked_channel, valid_users


def sample_channel(
    key: Array,
    mean_snr: Values,
    antennas: int,
    shape: int | Sequence[int] = (),
    *,
    correlation: Values = 0.0,
    user_antennas: int = 1,
) -> Array:
    """Draw Rayleigh channels, of shape `shape + mean_snr.shape + (antennas,)`.

    `mean_snr` is that between one antenna and another. The relay's antennas i and j have the
    `correlation` ρ^|i − j|, and ρ broadcasts against `mean_snr`. A user with several antennas,
    which are independent, sends one stream by `beamform`. The draws are differentiable.
    """
    dtype = float_dtype(mean_snr, correlation)
    mean = real("mean_snr", mean_snr, dtype, SNR)
    correlation = real("correlation", correlation, dtype, ANTENNA_CORRELATION)
    shape = sample_shape(shape) + batch_shape(mean_snr=mean.shape, correlation=correlation.shape)
    sizes = checked_antennas("antennas", antennas), checked_antennas("user_antennas", user_antennas)
    return _complex(_sample(key, jnp.broadcast_to(mean, shape), correlation, sizes))


def _complex(parts: Array) -> Array:
    return lax.complex(parts[..., 0], parts[..., 1])


def correlated(white: Array, correlation: Array) -> Array:
    """Along the first axis. `correlation` broadcasts against the rest."""
    fresh = jnp.sqrt((1 - correlation) * (1 + correlation))

    def follow(last: Array, new: Array) -> tuple[Array, Array]:
        return (correlation * last + fresh * new,) * 2

    return jnp.concatenate([white[:1], lax.scan(follow, white[0], white[1:])[1]])


@kernel(SHARED, 0, 0, STATIC, way=by_compiler)
def _sample(key: Array, mean: Array, correlation: Array, sizes: tuple[int, int]) -> Array:
    mean, correlation = jnp.broadcast_arrays(mean, correlation)
    white = jnp.moveaxis(unit_normal(key, mean.shape + sizes, mean), -3, 0)
    parts = jnp.moveaxis(correlated(white, correlation[..., None, None]), 0, -3)
    size = amplitude(mean)
    size = jnp.where(SNR.holds(mean) & ANTENNA_CORRELATION.holds(correlation), size, jnp.nan)
    return _strongest_mode(parts) * size[..., None, None]


def beamform(h: Values) -> Array:
    """The channel of one stream on the strongest singular vector, with the user's whole power.

    `h` is (..., antennas, user antennas), and the result (..., antennas). Its squared length is the
    largest singular value's square. Its phase is arbitrary, and no SINR depends on it.
    """
    return _complex(_beamform(checked_channel(h, axes=("antennas", "user antennas"))))


@kernel(3)
def _beamform(parts: Array) -> Array:
    return jnp.where(valid_users(parts).all(-1)[..., None, None], _strongest_mode(parts), jnp.nan)


def _strongest_mode(parts: Array) -> Array:
    """By squaring hᴴ·h again and again. An SVD has no derivative where singular values repeat."""
    if parts.shape[-2] == 1:
        return parts[..., 0, :]

    def product(left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)

    def scaled(matrix: Array, by: Array) -> Array:
        factor = divide(1, jnp.where(by > 0, by, 1))[..., None, None]
        return lax.complex(matrix.real * factor, matrix.imag * factor)

    def square(gram: Array, _: None) -> tuple[Array, None]:
        gram = scaled(gram, _diagonal(gram).sum(-1))
        return product(gram.conj().mT, gram), None

    h = _complex(parts)
    gram = lax.scan(square, product(h.conj().mT, h), length=jnp.finfo(parts.dtype).nmant)[0]
    beam = jnp.take_along_axis(gram, _diagonal(gram).argmax(-1)[..., None, None], -1)
    power = (beam.real**2 + beam.imag**2).sum((-2, -1))
    sent = product(h, scaled(beam, jnp.sqrt(jnp.where(power > 0, power, 1))))[..., 0]
    return jnp.stack([sent.real, sent.imag], -1)


def _diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix.real, axis1=-2, axis2=-1)
