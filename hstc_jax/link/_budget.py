"""The satellite's range, a receiver's noise, and the SNR that a budget leaves."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values
from hstc_jax._core.domains import BUDGET
from hstc_jax._core.elementary import divide, expm1
from hstc_jax._core.fields import Fields, lined_up
from hstc_jax.link._losses import in_free_space
from hstc_jax.link._quantities import DB_A_NEPER, computed, decibels

_EARTH_RADIUS_KM = 6371.0
_NOISE_DBW_AT_1_K_AND_1_MHZ = 10 * math.log10(1.380649e-23 * 1e6)
_STANDARD_K = 290.0


def slant_range_km(altitude_km: Values, elevation: Values) -> Array:
    """The distance to a satellite seen `elevation` degrees up, on a sphere of R = 6371 km.

    It is √(R²·sin²ε + h² + 2·R·h) − R·sin ε (3GPP TR 38.811, 6.6-3).
    """
    return computed(_slant_range, altitude_km=altitude_km, elevation=elevation)


def _slant_range(altitude_km: Array, elevation: Array) -> Array:
    # As a quotient, since the difference cancels for a low platform.
    rise = _EARTH_RADIUS_KM * jnp.sin(elevation * (math.pi / 180))
    horizon_squared = altitude_km * (altitude_km + 2 * _EARTH_RADIUS_KM)
    return divide(horizon_squared, jnp.sqrt(rise * rise + horizon_squared) + rise)


def thermal_noise_dbm(
    bandwidth_mhz: Values, *, noise_figure_db: Values = 0.0, antenna_temperature_k: Values = 290.0
) -> Array:
    """k·T·B, where T is the antenna's temperature plus the receiver's (F − 1)·290 K."""
    return computed(
        _thermal_noise,
        bandwidth_mhz=bandwidth_mhz,
        noise_figure_db=noise_figure_db,
        antenna_temperature_k=antenna_temperature_k,
    )


def _thermal_noise(
    bandwidth_mhz: Array, noise_figure_db: Array, antenna_temperature_k: Array
) -> Array:
    kelvin = antenna_temperature_k + _STANDARD_K * expm1(noise_figure_db * (1 / DB_A_NEPER))
    return _NOISE_DBW_AT_1_K_AND_1_MHZ + 30 + decibels(kelvin) + decibels(bandwidth_mhz)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, kw_only=True)
class Budget(Fields):
    """The link from the relay to the satellite, apart from its length and its fading.

    This is a pytree, and its fields may be arrays, which broadcast.

    Attributes:
        eirp_dbw: the relay's power with its antenna's gain, in this bandwidth. 0 dBW is 30 dBm.
        g_over_t_db: the satellite's gain over its noise temperature, in dB/K.
        losses_db: all others, such as gas, rain, pointing and polarisation. Leave out a margin
            for shadowing: a shadowed-Rician law holds its own mean loss.
    """

    frequency_ghz: Any
    eirp_dbw: Any
    g_over_t_db: Any
    bandwidth_mhz: Any
    losses_db: Any = 0.0

    _DOMAINS = BUDGET

    def snr_db(self, range_km: Values) -> Array:
        """EIRP + G/T + 228.6 − free-space and other losses − 10·log10(bandwidth in Hz).

        That is the SNR at a fading gain of 1, which is `relay_power` in decibels.
        """
        return computed(_snr, range_km=range_km, **dict(zip(BUDGET, lined_up(self), strict=True)))


def _snr(
    range_km: Array,
    frequency_ghz: Array,
    eirp_dbw: Array,
    g_over_t_db: Array,
    bandwidth_mhz: Array,
    losses_db: Array,
) -> Array:
    noise_a_kelvin = _NOISE_DBW_AT_1_K_AND_1_MHZ + decibels(bandwidth_mhz)
    spread = in_free_space(range_km, frequency_ghz)
    return eirp_dbw + g_over_t_db - losses_db - (spread + noise_a_kelvin)
