"""Our own studies, by name. Each turns a grid point into a `System`, and holds no physics.

Each has a description, which refuses a bad name or value before it loads JAX, and a module of
trials.
"""

from hstc_jax.sweep.studies._outage import OUTAGE
from hstc_jax.sweep.studies._own_studies import NETWORK, system_of_groups, with_system
from hstc_jax.sweep.studies._sum_rate import SUM_RATE

STUDIES = {"sum_rate": SUM_RATE, "outage": OUTAGE}

__all__ = ["NETWORK", "STUDIES", "system_of_groups", "with_system"]
