"""Units and fading."""

from hstc_jax.channel._rayleigh import mean_snr, sample_snr
from hstc_jax.channel._units import from_db, to_db

__all__ = ["from_db", "mean_snr", "sample_snr", "to_db"]
