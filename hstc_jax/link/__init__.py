"""From distances and powers to SNRs, for the satellite link and for a cell round the relay.

No result includes fading. That belongs to the distributions of `channel`, which hold their own
mean loss. All arguments may be arrays, which broadcast against each other.
"""

from hstc_jax.link._budget import (
    Budget,
    free_space_loss_db,
    path_loss_db,
    slant_range_km,
    thermal_noise_dbm,
)
from hstc_jax.link._cell import doppler_correlation, sample_distance_m, sample_path_loss_db

__all__ = [
    "Budget",
    "doppler_correlation",
    "free_space_loss_db",
    "path_loss_db",
    "sample_distance_m",
    "sample_path_loss_db",
    "slant_range_km",
    "thermal_noise_dbm",
]
