"""How a sweep reports, and ends early. A bad scenario is a plain `ValueError`."""

import logging
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

# Notices are logged as warnings, which Python shows on standard error unless told otherwise.
LOG = logging.getLogger("hstc_jax.sweep")


class SweepError(RuntimeError):
    """A sweep cannot go on. What it had stored is whole."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a sweep. `results` holds what was done, marked as partial."""

    def __init__(self, results: "xr.Dataset", signal_number: int) -> None:
        super().__init__("the sweep was interrupted")
        self.results = results
        self.signal_number = signal_number
