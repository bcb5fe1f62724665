"""SINRs and rates under successive interference cancellation (SIC).

The relay decodes one user, subtracts that signal, and goes on to the next. Every function here
takes the users in that decoding order.
"""

from hstc_jax.sic._goodput import goodput
from hstc_jax.sic._power_split import PowerSplit, power_split
from hstc_jax.sic._receiver import Receiver
from hstc_jax.sic._sinr import rates, satellite_sinr, sinr

__all__ = ["PowerSplit", "Receiver", "goodput", "power_split", "rates", "satellite_sinr", "sinr"]
