"""Successive interference cancellation at the relay and at the satellite.

Users lie on the last axis in decoding order. An SNR of 0 is an absent user.
"""

from hstc_jax.sic._goodput import goodput
from hstc_jax.sic._power_split import PowerSplit, power_split
from hstc_jax.sic._receiver import Receiver
from hstc_jax.sic._sinr import rates, satellite_sinr, sinr

__all__ = ["PowerSplit", "Receiver", "goodput", "power_split", "rates", "satellite_sinr", "sinr"]
