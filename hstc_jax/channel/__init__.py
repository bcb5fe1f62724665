"""Decibels, fading distributions, and their fits to measured samples.

A distribution here is that of the power gain `|h|²`, not of the amplitude.

Three presets of `ShadowedRician` are from Abdi, Lau, Alouini and Kaveh (2003):

- `HEAVY`, frequent heavy shadowing, has b0 = 0.063, m = 0.739 and Ω = 0.000897.
- `AVERAGE`, average shadowing, has b0 = 0.126, m = 10.1 and Ω = 0.835.
- `LIGHT`, infrequent light shadowing, has b0 = 0.158, m = 19.4 and Ω = 1.29.
"""

from hstc_jax.channel._ageing import sample_aged_snr
from hstc_jax.channel._fading import AVERAGE, HEAVY, LIGHT, Nakagami, Rician, ShadowedRician
from hstc_jax.channel._fit_shadowed_rician import FadingFit, fit_shadowed_rician
from hstc_jax.channel._rayleigh import MeanSnrFit, fit_mean_snr, mean_snr, sample_snr
from hstc_jax.channel._units import from_db, to_db

__all__ = [
    "AVERAGE",
    "HEAVY",
    "LIGHT",
    "FadingFit",
    "MeanSnrFit",
    "Nakagami",
    "Rician",
    "ShadowedRician",
    "fit_mean_snr",
    "fit_shadowed_rician",
    "from_db",
    "mean_snr",
    "sample_aged_snr",
    "sample_snr",
    "to_db",
]
