"""Users' tables and orbits as plain Python calls: what the commands read and compute.

A table is CSV, TSV or xlsx. Answers are computed in float64, and doubts about them are logged as
warnings to `hstc_jax.files`.
"""

from typing import TYPE_CHECKING

from hstc_jax._core.lazy import on_first_use
from hstc_jax.files._groups import Groups, read_groups, read_link
from hstc_jax.files._orbits.reading import Orbits, read_orbits
from hstc_jax.files._samples import Samples, read_samples
from hstc_jax.files._slots import Slots, read_slots

if TYPE_CHECKING:
    from hstc_jax.files._fitting import Fit, fit
    from hstc_jax.files._orbits.coverage import Coverage
    from hstc_jax.files._orbits.following import follow
    from hstc_jax.files._orbits.service import select_along
    from hstc_jax.files._selection import select
    from hstc_jax.files._trace import Trace, schedule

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
        "_orbits.coverage": ["Coverage"],
        "_orbits.following": ["follow"],
        "_orbits.service": ["select_along"],
        "_selection": ["select"],
        "_trace": ["Trace", "schedule"],
    },
)
