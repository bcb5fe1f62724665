"""The loss over a distance, in free space and on the ground."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values
from hstc_jax.link._quantities import LIGHT_M_A_SECOND, computed, decibels

_LOSS_AT_1_KM_AND_1_GHZ = 20 * math.log10(4 * math.pi * 1e12 / LIGHT_M_A_SECOND)


def free_space_loss_db(range_km: Values, frequency_ghz: Values) -> Array:
    r"""Compute Friis's free-space loss between isotropic antennas.

    .. math::
        L = 20 \log_{10} \frac{4 \pi d f}{c}

    Args:
        range_km: the distance d to the satellite, in km.
        frequency_ghz: the carrier frequency f, in GHz.

    Returns:
        The loss in dB, in the arguments' broadcast shape.

    Example:
        >>> from hstc_jax import link
        >>> print(f"{link.free_space_loss_db(600, 2):.1f}")
        154.0
    """
    return computed(in_free_space, range_km=range_km, frequency_ghz=frequency_ghz)


def in_free_space(range_km: Array, frequency_ghz: Array) -> Array:
    return _LOSS_AT_1_KM_AND_1_GHZ + 2 * (decibels(range_km) + decibels(frequency_ghz))


def path_loss_db(
    distance_m: Values,
    frequency_ghz: Values,
    path_loss_exponent: Values,
    *,
    reference_m: Values = 1.0,
) -> Array:
    r"""Compute the path loss on the ground, by the log-distance model.

    The loss is that of free space up to d₀, and beyond it

    .. math::
        L(d) = L(d_0) + 10 n \log_{10} \frac{d}{d_0}.

    Args:
        distance_m: the distance d from the user to the relay, in metres.
        frequency_ghz: the carrier frequency f, in GHz.
        path_loss_exponent: n, which is 2 in free space and about 2.7 to 3.5 in a town.
        reference_m: the reference distance d₀, in metres.

    Returns:
        The loss in dB, in the arguments' broadcast shape.

    Example:
        >>> from hstc_jax import link
        >>> print(link.path_loss_db([10, 100], frequency_ghz=2, path_loss_exponent=3).round(1))
        [68.5 98.5]
    """
    return computed(
        on_the_ground,
        distance_m=distance_m,
        frequency_ghz=frequency_ghz,
        path_loss_exponent=path_loss_exponent,
        reference_m=reference_m,
    )


def on_the_ground(
    distance_m: Array, frequency_ghz: Array, path_loss_exponent: Array, reference_m: Array
) -> Array:
    beyond = decibels(distance_m) - decibels(reference_m)
    slope = jnp.where(distance_m >= reference_m, path_loss_exponent, 2)
    return in_free_space(reference_m * 1e-3, frequency_ghz) + slope * beyond
