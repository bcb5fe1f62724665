"""Users' tables and orbits as plain Python calls: what the commands read and compute.

A table is CSV, TSV, xlsx, MATLAB, NumPy or JSON. Answers are computed in float64, and doubts about
them are logged as warnings to `hstc_jax.files`.
"""

from typing import TYPE_CHECKING

from hstc_jax._core.lazy import on_first_use
from hstc_jax.orbits import Coverage, Orbits, read_orbits
from hstc_jax.tables import Groups, Samples, Slots, read_groups, read_link, read_samples, read_slots

if TYPE_CHECKING:
    from hstc_jax.files._fitting import Fit, fit
    from hstc_jax.files._selection import select
    from hstc_jax.files._service import select_along
    from hstc_jax.files._trace import Trace, schedule
    from hstc_jax.orbits import follow

__all__ = [
    "Coverage",
    "Fit",
    "Groups",
    "Orbits",
    "Samples",
    "Slots",
    "Trace",
    "fit",
    "follow",
    "read_groups",
    "read_link",
    "read_orbits",
    "read_samples",
    "read_slots",
    "schedule",
    "select",
    "select_along",
]

__getattr__, __dir__ = on_first_use(
    __name__,
    {
        "_fitting": ["Fit", "fit"],
        "..orbits": ["follow"],
        "_service": ["select_along"],
        "_selection": ["select"],
        "_trace": ["Trace", "schedule"],
    },
)
