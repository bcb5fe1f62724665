"""Monte Carlo sweeps over a grid of parameters, on every visible device."""

import importlib
from typing import TYPE_CHECKING, Any

from hstc_jax.sweep._errors import Interrupted, SweepError
from hstc_jax.sweep._scenario import Scenario

if TYPE_CHECKING:
    from hstc_jax.sweep._plot import line_style, plot
    from hstc_jax.sweep._results import load, to_table
    from hstc_jax.sweep._run import run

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

# These load JAX, xarray or Matplotlib, which a scenario that is refused need not wait for.
_ON_FIRST_USE = {
    "line_style": "_plot",
    "plot": "_plot",
    "load": "_results",
    "to_table": "_results",
    "run": "_run",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
