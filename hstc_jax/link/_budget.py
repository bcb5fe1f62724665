"""Path losses, the satellite's range, a receiver's noise, and the SNR that a budget leaves."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values
from hstc_jax._core.domains import BUDGET
from hstc_jax._core.elementary import divide, expm1
from hstc_jax._core.part import Part
from hstc_jax.link._quantities import DB_PER_NEPER, LIGHT_M_PER_SECOND, computed, decibels

_LOSS_AT_1_KM_AND_1_GHZ = 20 * math.log10(4 * math.pi * 1e12 / LIGHT_M_PER_SECOND)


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
    return computed(in_free_space, range_km, frequency_ghz)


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
    return computed(on_the_ground, distance_m, frequency_ghz, path_loss_exponent, reference_m)


def on_the_ground(
    distance_m: Array, frequency_ghz: Array, path_loss_exponent: Array, reference_m: Array
) -> Array:
    beyond = decibels(distance_m) - decibels(reference_m)
    slope = jnp.where(distance_m >= reference_m, path_loss_exponent, 2)
    return in_free_space(reference_m * 1e-3, frequency_ghz) + slope * beyond


_EARTH_RADIUS_KM = 6371.0
_NOISE_DBW_AT_1_K_AND_1_MHZ = 10 * math.log10(1.380649e-23 * 1e6)
_STANDARD_K = 290.0


def slant_range_km(altitude_km: Values, elevation: Values) -> Array:
    r"""Compute the distance to a satellite from its altitude and its elevation.

    The Earth is a sphere of radius R = 6371 km, as in 3GPP TR 38.811, equation 6.6-3:

    .. math::
        d = \sqrt{R^2 \sin^2 \varepsilon + h^2 + 2 R h} - R \sin \varepsilon.

    Args:
        altitude_km: the satellite's altitude h, in km.
        elevation: its angle ε above the horizon, in degrees.

    Returns:
        The distance in km, in the arguments' broadcast shape.

    Example:
        >>> from hstc_jax import link
        >>> print(link.slant_range_km(600, [90, 30]).round())
        [ 600. 1075.]
    """
    return computed(_slant_range, altitude_km, elevation)


def _slant_range(altitude_km: Array, elevation: Array) -> Array:
    # As a quotient, since the difference cancels for a low platform.
    rise = _EARTH_RADIUS_KM * jnp.sin(elevation * (math.pi / 180))
    horizon_squared = altitude_km * (altitude_km + 2 * _EARTH_RADIUS_KM)
    return divide(horizon_squared, jnp.sqrt(rise * rise + horizon_squared) + rise)


def thermal_noise_dbm(
    bandwidth_mhz: Values, *, noise_figure_db: Values = 0.0, antenna_temperature_k: Values = 290.0
) -> Array:
    r"""Compute the thermal noise power of a receiver.

    .. math::
        N = k \left(T_a + (F - 1) T_0\right) B, \quad T_0 = 290 \text{ K}

    Args:
        bandwidth_mhz: the bandwidth B, in MHz.
        noise_figure_db: the receiver's noise figure F, in dB.
        antenna_temperature_k: the antenna's noise temperature, in kelvin.

    Returns:
        The noise power in dBm, in the arguments' broadcast shape.

    Example:
        >>> from hstc_jax import link
        >>> print(f"{link.thermal_noise_dbm(1, noise_figure_db=5):.1f}")
        -109.0
    """
    return computed(_thermal_noise, bandwidth_mhz, noise_figure_db, antenna_temperature_k)


def _thermal_noise(
    bandwidth_mhz: Array, noise_figure_db: Array, antenna_temperature_k: Array
) -> Array:
    kelvin = antenna_temperature_k + _STANDARD_K * expm1(noise_figure_db * (1 / DB_PER_NEPER))
    return _NOISE_DBW_AT_1_K_AND_1_MHZ + 30 + decibels(kelvin) + decibels(bandwidth_mhz)


@dataclass(frozen=True, kw_only=True)
class Budget(Part):
    """The link budget from the relay to the satellite, apart from distance and fading.

    This is a pytree, and its fields may be arrays, which broadcast.

    Args:
        frequency_ghz: the carrier frequency f, in GHz.
        eirp_dbw: the relay's power with its antenna's gain, in this bandwidth. 0 dBW is 30 dBm.
        g_over_t_db: the satellite's gain over its noise temperature, in dB/K.
        bandwidth_mhz: the bandwidth B, in MHz.
        losses_db: all other losses in dB, such as gas, rain, pointing and polarisation. Leave out a
            margin for shadowing, as a shadowed-Rician distribution holds its own mean loss.

    Example:
        >>> from hstc_jax import link
        >>> link.Budget(frequency_ghz=2, eirp_dbw=[0, 10], g_over_t_db=1.1, bandwidth_mhz=1).shape
        (2,)
    """

    frequency_ghz: Any
    eirp_dbw: Any
    g_over_t_db: Any
    bandwidth_mhz: Any
    losses_db: Any = 0.0

    _DOMAINS = BUDGET

    def snr_db(self, range_km: Values) -> Array:
        """Compute the SNR at the satellite when the fading gain is 1.

        It is EIRP + G/T + 228.6 − free-space loss − other losses − 10·log10(bandwidth in Hz).
        `channel.from_db` turns it into the `relay_power` that the outage functions take.

        Args:
            range_km: the distance d to the satellite, in km.

        Returns:
            The SNR in dB, in the broadcast shape of `range_km` and the budget.

        Example:
            >>> from hstc_jax import link
            >>> budget = link.Budget(frequency_ghz=2, eirp_dbw=10, g_over_t_db=1.1, bandwidth_mhz=1)
            >>> print(f"{budget.snr_db(600):.1f}")
            25.7
        """
        return computed(_snr, range_km, *self._aligned()._fields().values())


def _snr(
    range_km: Array,
    frequency_ghz: Array,
    eirp_dbw: Array,
    g_over_t_db: Array,
    bandwidth_mhz: Array,
    losses_db: Array,
) -> Array:
    noise_per_kelvin = _NOISE_DBW_AT_1_K_AND_1_MHZ + decibels(bandwidth_mhz)
    spread = in_free_space(range_km, frequency_ghz)
    return eirp_dbw + g_over_t_db - losses_db - (spread + noise_per_kelvin)
