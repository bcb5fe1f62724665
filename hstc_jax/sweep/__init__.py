"""Monte Carlo sweeps over a grid of parameters, on every visible device."""

from hstc_jax.sweep._errors import Interrupted, SweepError
from hstc_jax.sweep._plot import line_style, plot
from hstc_jax.sweep._results import load, to_table
from hstc_jax.sweep._run import run
from hstc_jax.sweep._scenario import Scenario

__all__ = [
    "Interrupted",
    "Scenario",
    "SweepError",
    "line_style",
    "load",
    "plot",
    "run",
    "to_table",
]
