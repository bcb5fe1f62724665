"""The studies that a scenario can name."""

from hstc_jax.sweep._outage import OUTAGE
from hstc_jax.sweep._sum_rate import SUM_RATE

STUDIES = {"sum_rate": SUM_RATE, "outage": OUTAGE}
