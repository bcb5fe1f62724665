"""How a sweep reports, and ends early. A bad scenario is a plain `ValueError`."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

# Notices are logged as warnings, which Python shows on standard error unless told otherwise.
LOG = logging.getLogger("hstc_jax.sweep")


class SweepError(RuntimeError):
    """Raised when a sweep cannot go on. What it had stored is whole."""


class Interrupted(KeyboardInterrupt):
    """Raised when Ctrl-C or SIGTERM stops a sweep. Its arguments are its attributes.

    Args:
        results: the Dataset of what was done, marked as partial.
        signal_number: the signal that arrived.
    """

    def __init__(self, results: "xr.Dataset", signal_number: int) -> None:
        super().__init__("the sweep was interrupted")
        self.results = results
        self.signal_number = signal_number
