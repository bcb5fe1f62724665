"""The loss over a distance, in free space and on the ground."""

import math

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values
from hstc_jax.link._quantities import LIGHT_M_A_SECOND, computed, decibels

_LOSS_AT_1_KM_AND_1_GHZ = 20 * math.log10(4 * math.pi * 1e12 / LIGHT_M_A_SECOND)


def free_space_loss_db(range_km: Values, frequency_ghz: Values) -> Array:
    """Friis's loss between isotropic antennas, 20·log10(4π·d·f/c)."""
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
    """The log-distance model: free space up to d₀ = `reference_m`, and then 10·n·log10(d/d₀) more.

    The exponent n is 2 in free space, and about 2.7 to 3.5 in a town.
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
