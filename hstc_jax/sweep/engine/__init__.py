"""The engine: it lays a scenario out, compiles it and adds up its trials. It knows no physics."""

from hstc_jax.sweep.engine._background import abandon
from hstc_jax.sweep.engine._columns import DIFFERENCE, Column
from hstc_jax.sweep.engine._devices import DeviceGroup
from hstc_jax.sweep.engine._estimates import estimate, precise_enough, sources_of
from hstc_jax.sweep.engine._inspection import Fingerprint
from hstc_jax.sweep.engine._parts import lay_out, settings_for
from hstc_jax.sweep.engine._plan import Plan, fingerprint_of, make_plan
from hstc_jax.sweep.engine._tally import CELLS, Tally
from hstc_jax.sweep.engine._work import COMPILING, SWEEPING, first_trials, remaining, work_through

__all__ = [
    "CELLS",
    "COMPILING",
    "DIFFERENCE",
    "SWEEPING",
    "Column",
    "DeviceGroup",
    "Fingerprint",
    "Plan",
    "Tally",
    "abandon",
    "estimate",
    "fingerprint_of",
    "first_trials",
    "lay_out",
    "make_plan",
    "precise_enough",
    "remaining",
    "settings_for",
    "sources_of",
    "work_through",
]
