"""Outage, and the choice of user groups, when only mean SNRs are known.

That knowledge is channel distribution information (CDI). An outage is a slot in which some user's
message is lost. The outage functions take the K users who transmit, in decoding order. The
selectors take all M groups in any order, and choose K of them. Start with `outage` and `select`.

A fading distribution is one of `channel`'s, or your own object with `sample(key, shape)` and
`cdf(x)`. An entry that `mask` leaves out may hold any value.
"""

from hstc_jax._core.estimates import Estimate
from hstc_jax._model.simulation import Proportion, Simulation
from hstc_jax._solvers.select.aoius import AoiusSelection
from hstc_jax._solvers.select.groups import Selection
from hstc_jax._solvers.select.limits import Limit
from hstc_jax._solvers.select.optimal import OptimalSelection
from hstc_jax._solvers.select.relaxed import RelaxedOptimum
from hstc_jax.cdi._monte_carlo import estimate_outage, simulate
from hstc_jax.cdi._outage import (
    first_hop_outage,
    log_success,
    outage,
    outage_floor,
    second_hop_outage,
    user_outage,
)
from hstc_jax.cdi._paths import best_path_outage, select_for_paths
from hstc_jax.cdi._relaxed import relaxed_optimum, theorem3_residual
from hstc_jax.cdi._selectors import aoius, exhaustive, max_rate, max_scheduled, optimal, select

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
