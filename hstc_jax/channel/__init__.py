"""Units, fading and its fitting.

`HEAVY`, `AVERAGE` and `LIGHT` are the frequent heavy, average and infrequent light shadowing of
Abdi, Lau, Alouini and Kaveh (2003).
"""

from hstc_jax.channel._ageing import sample_aged_snr
from hstc_jax.channel._fit_rayleigh import MeanSnrFit, fit_mean_snr
from hstc_jax.channel._fit_shadowed_rician import FadingFit, fit_shadowed_rician
from hstc_jax.channel._nakagami import Nakagami
from hstc_jax.channel._rayleigh import mean_snr, sample_snr
from hstc_jax.channel._rician import Rician
from hstc_jax.channel._shadowed_rician import AVERAGE, HEAVY, LIGHT, ShadowedRician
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
