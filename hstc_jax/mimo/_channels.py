"""Rayleigh channels to several antennas, and a user's beam."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values, batch_shape, float_dtype, real, sample_shape
from hstc_jax._core.domains import ANTENNA_CORRELATION, SNR
from hstc_jax._model.antennas import as_complex, checked_antennas, checked_channel
from hstc_jax._solvers.antennas import best_beam, rayleigh_channels


def sample_channel(
    key: Array,
    mean_snr: Values,
    antennas: int,
    shape: int | Sequence[int] = (),
    *,
    correlation: Values = 0.0,
    user_antennas: int = 1,
) -> Array:
    """Draw Rayleigh channels from the users to a relay with several antennas.

    The draws are differentiable in `mean_snr` and `correlation`.

    Args:
        key: a JAX random key.
        mean_snr: linear mean SNRs between one antenna and another, of any shape.
        antennas: the number L of the relay's antennas, a plain int.
        shape: the axes of independent draws, which go in front of the result's others.
        correlation: ρ, where the relay's antennas i and j have the correlation `ρ^|i − j|`. It
            broadcasts against `mean_snr`.
        user_antennas: each user's independent antennas, a plain int. They send one stream, by
            `beamform`.

    Returns:
        Complex channels, of shape `shape + mean_snr.shape + (antennas,)`.

    Example:
        >>> import jax
        >>> from hstc_jax import mimo
        >>> mimo.sample_channel(jax.random.key(0), [20.0, 10.0, 5.0], antennas=2, shape=100).shape
        (100, 3, 2)
    """
    dtype = float_dtype(mean_snr, correlation)
    mean = real("mean_snr", mean_snr, dtype, SNR)
    correlation = real("correlation", correlation, dtype, ANTENNA_CORRELATION)
    shape = sample_shape(shape) + batch_shape(mean_snr=mean.shape, correlation=correlation.shape)
    sizes = checked_antennas("antennas", antennas), checked_antennas("user_antennas", user_antennas)
    return as_complex(rayleigh_channels(key, jnp.broadcast_to(mean, shape), correlation, sizes))


def beamform(h: Values) -> Array:
    """Reduce a user with several antennas to one stream, sent on its best beam.

    The beam is the strongest singular vector, and has the user's whole power.

    Args:
        h: (..., L, user antennas) the user's complex channel matrix.

    Returns:
        (..., L) the stream's channel. Its squared length is the square of the largest singular
        value. Its phase is arbitrary, and no SINR depends on it.

    Example:
        >>> from hstc_jax import mimo
        >>> print(abs(mimo.beamform([[3, 4j], [0, 0]])).round(2))
        [5. 0.]
    """
    return as_complex(best_beam(checked_channel(h, axes=("antennas", "user antennas"))))
