"""Outage, and the choice of user groups, when only channel statistics are known.

The functions share these arguments:

- `mean_snr` (..., K or M): linear mean SNRs, 2·P1·σ² = 1/λ. Outage functions take the K
  scheduled users in decoding order; selectors take all M groups in any order.
- `rate`: the target of each user, in bit/s/Hz.
- `fading`, `relay_power`: the satellite link's law and the linear P2. A law is one of `channel`'s,
  or your own object with `sample(key, shape)` and `cdf(x)`.
- `rate_weights` (..., K or M): user k's target is `rate` times its weight.
- `receiver`: a `sic.Receiver`, for the relay's imperfections.
- `user_fading`: the users' law, if it is not Rayleigh's. It gives the shape and `mean_snr` the
  mean. The last axis of its parameters is for the users. Only Nakagami users of whole m with a
  perfect receiver have a closed form; `estimate_outage` and `simulate` take any law.
- `num_scheduled`: K, a plain int. With `size`, the most that it can be, it may be traced or an
  array, so that one compilation serves every K; results are then `size` long.
- `num_blocks`: the independent fading blocks that a codeword spans, on both hops; a plain int.
- `mask`: false for entries of `mean_snr` that are absent. They may hold any value.

`rate`, the link and the receiver broadcast against the leading axes of `mean_snr`.
"""

from hstc_jax._core.estimates import Estimate
from hstc_jax._model.simulation import Proportion, Simulation
from hstc_jax.cdi._aoius import AoiusSelection, aoius
from hstc_jax.cdi._estimate import estimate_outage
from hstc_jax.cdi._exhaustive import exhaustive
from hstc_jax.cdi._groups import Selection
from hstc_jax.cdi._limits import Limit, max_rate, max_scheduled
from hstc_jax.cdi._optimal import OptimalSelection, optimal
from hstc_jax.cdi._outage import (
    first_hop_outage,
    log_success,
    outage,
    outage_floor,
    second_hop_outage,
    user_outage,
)
from hstc_jax.cdi._paths import best_path_outage, select_for_paths
from hstc_jax.cdi._relaxed import RelaxedOptimum, relaxed_optimum
from hstc_jax.cdi._select import select
from hstc_jax.cdi._simulation import simulate
from hstc_jax.cdi._theorem3 import theorem3_residual

__all__ = [
    "AoiusSelection",
    "Estimate",
    "Limit",
    "OptimalSelection",
    "Proportion",
    "RelaxedOptimum",
    "Selection",
    "Simulation",
    "aoius",
    "best_path_outage",
    "estimate_outage",
    "exhaustive",
    "first_hop_outage",
    "log_success",
    "max_rate",
    "max_scheduled",
    "optimal",
    "outage",
    "outage_floor",
    "relaxed_optimum",
    "second_hop_outage",
    "select",
    "select_for_paths",
    "simulate",
    "theorem3_residual",
    "user_outage",
]
