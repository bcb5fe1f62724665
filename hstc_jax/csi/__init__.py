"""Sum-rate scheduling with instantaneous channel state information.

The schedulers share these arguments:

- `snr` (..., N): linear received SNRs in any order; 0 is an absent user.
- `rate`: the target of each scheduled user, in bit/s/Hz.
- `relay_snr`: the linear SNR from the relay to the satellite.
- `num_scheduled`: serve exactly this many users, or nobody if that cannot be done.
  `None` serves as many as possible, the paper's K.
- `margin_db`: ask of each user an SINR this much above 2^rate − 1, as for stale reports. The
  satellite link needs none.

The last four broadcast against the leading axes of `snr`. `gius`, `optimal`, `exhaustive` and
`max_scheduled` also take `rate_weights` (..., N): user i's target is `rate` times its weight.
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
