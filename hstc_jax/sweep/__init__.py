"""Monte Carlo sweeps over a grid of parameters, on every visible device.

A `Scenario` says what to sweep, `run` computes it, and `plot` draws the results. To sweep a
function of your own, wrap it in a `Study`.
"""

from typing import TYPE_CHECKING

from hstc_jax._core.lazy import on_first_use
from hstc_jax.sweep._errors import Interrupted, SweepError
from hstc_jax.sweep._scenario import Scenario
from hstc_jax.sweep._study import Study

if TYPE_CHECKING:
    from hstc_jax.sweep._events import Events
    from hstc_jax.sweep._replay import Replay, replay
    from hstc_jax.sweep._run import run
    from hstc_jax.sweep.figures import line_style, plot, summary
    from hstc_jax.sweep.store import load, percentile, to_table

__all__ = [
    "Events",
    "Interrupted",
    "Replay",
    "Scenario",
    "Study",
    "SweepError",
    "line_style",
    "load",
    "percentile",
    "plot",
    "replay",
    "run",
    "summary",
    "to_table",
]

__getattr__, __dir__ = on_first_use(
    __name__,
    {
        "_events": ["Events"],
        "_replay": ["Replay", "replay"],
        "_run": ["run"],
        "_system_file": ["read_system"],  # for the commands alone
        "figures": ["line_style", "plot", "summary"],
        "store": ["load", "percentile", "to_table"],
    },
)
