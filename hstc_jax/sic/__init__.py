"""SINRs and rates under successive interference cancellation (SIC).

The relay decodes one user, subtracts that signal, and goes on to the next. Every function here
takes the users in that decoding order.
"""

from hstc_jax.sic._delivery import PowerSplit, goodput, power_split
from hstc_jax.sic._sinr import Receiver, rates, satellite_sinr, sinr

__all__ = ["PowerSplit", "Receiver", "goodput", "power_split", "rates", "satellite_sinr", "sinr"]
