"""Scheduling for the highest sum rate, when each slot's SNRs are known.

That knowledge is instantaneous channel state information (CSI). Each scheduler first serves as
many users as can all meet the target rate, and then seeks the highest sum rate among such sets.
Start with `gius`, which is fast and nearly optimal, and check it against `optimal`.
"""

from hstc_jax.csi._baselines import opportunistic, tdma
from hstc_jax.csi._bounds import Bounds, bounds, is_feasible, max_scheduled
from hstc_jax.csi._exhaustive import exhaustive
from hstc_jax.csi._gius import gius
from hstc_jax.csi._lbus import lbus
from hstc_jax.csi._optimal import OptimalSchedule, optimal
from hstc_jax.csi._paths import PathSchedule, best_path
from hstc_jax.csi._presorted import Presorted, presort
from hstc_jax.csi._schedule import Schedule

__all__ = [
    "Bounds",
    "OptimalSchedule",
    "PathSchedule",
    "Presorted",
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
    "presort",
    "tdma",
]
