"""Scheduling and outage for a relay with L antennas.

The relay uses MMSE-SIC unless a function says otherwise. That is, it hears each user through a
minimum mean square error filter, and cancels that user before it decodes the next. For antennas on
the satellite link, use a fading distribution's `combined`.
"""

from hstc_jax.mimo._channels import beamform, sample_channel
from hstc_jax.mimo._outage import estimate_outage, zero_forcing_outage
from hstc_jax.mimo._schedulers import exhaustive, schedule
from hstc_jax.mimo._sinr import decoding_order, is_feasible, sinr

__all__ = [
    "beamform",
    "decoding_order",
    "estimate_outage",
    "exhaustive",
    "is_feasible",
    "sample_channel",
    "schedule",
    "sinr",
    "zero_forcing_outage",
]
