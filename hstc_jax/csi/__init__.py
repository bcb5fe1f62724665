"""Scheduling for the highest sum rate, when each slot's SNRs are known.

That knowledge is instantaneous channel state information (CSI). Each scheduler first serves as
many users as can all meet the target rate, and then seeks the highest sum rate among such sets.
Start with `gius`, which is fast and nearly optimal, and check it against `optimal`.
"""

from hstc_jax._solvers.schedule.bounds import Bounds
from hstc_jax._solvers.schedule.optimal import OptimalSchedule
from hstc_jax._solvers.schedule.picks import Schedule
from hstc_jax._solvers.schedule.relays import PathSchedule
from hstc_jax.csi._bounds import bounds, is_feasible, max_scheduled
from hstc_jax.csi._schedulers import best_path, exhaustive, gius, lbus, opportunistic, optimal, tdma

__all__ = [
    "Bounds",
    "OptimalSchedule",
    "PathSchedule",
    "Schedule",
    "best_path",
    "bounds",
    "exhaustive",
    "gius",
    "is_feasible",
    "lbus",
    "max_scheduled",
    "opportunistic",
    "optimal",
    "tdma",
]
