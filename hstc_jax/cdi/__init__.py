"""Outage, and the choice of user groups, when only channel statistics are known.

The functions share these arguments:

- `mean_snr` (..., K or M): linear mean SNRs, 2·P1·σ² = 1/λ. Outage functions take the K
  scheduled users in decoding order; selectors take all M groups in any order.
- `rate`: the target of each user, in bit/s/Hz.
- `fading`, `relay_power`: the satellite link, a `channel.ShadowedRician` and the linear P2.
- `num_scheduled`: K, a plain int. With `size`, the most that it can be, it may be traced or an
  array, so that one compilation serves every K; results are then `size` long.
- `mask`: false for entries of `mean_snr` that are absent. They may hold any value.

`rate` and the link broadcast against the leading axes of `mean_snr`.
"""

from hstc_jax.cdi._aoius import AoiusSelection, aoius
from hstc_jax.cdi._exhaustive import exhaustive
from hstc_jax.cdi._groups import Selection
from hstc_jax.cdi._limits import Limit, max_rate, max_scheduled
from hstc_jax.cdi._optimal import OptimalSelection, optimal
from hstc_jax.cdi._outage import (
    first_hop_outage,
    log_success,
    outage,
    second_hop_outage,
    user_outage,
)
from hstc_jax.cdi._relaxed import RelaxedOptimum, relaxed_optimum
from hstc_jax.cdi._select import select
from hstc_jax.cdi._simulation import Proportion, Simulation, simulate
from hstc_jax.cdi._theorem3 import theorem3_residual

__all__ = [
    "AoiusSelection",
    "Limit",
    "OptimalSelection",
    "Proportion",
    "RelaxedOptimum",
    "Selection",
    "Simulation",
    "aoius",
    "exhaustive",
    "first_hop_outage",
    "log_success",
    "max_rate",
    "max_scheduled",
    "optimal",
    "outage",
    "relaxed_optimum",
    "second_hop_outage",
    "select",
    "simulate",
    "theorem3_residual",
    "user_outage",
]
