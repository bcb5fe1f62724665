"""Whose target rates count: the caller's or a table's."""

from typing import Any

import numpy as np


def rate_and_weights(rate: float | None, targets: np.ndarray | None) -> tuple[float, Any]:
    """One `rate` for all, or a table's `targets` as the weights of a rate of 1."""
    if rate is None and targets is None:
        raise ValueError("give a rate (--rate), or a table with a column rate")
    if rate is not None and targets is not None:
        raise ValueError("the table has its own rates; give none, or read it with rates=False")
    return 1.0 if rate is None else rate, targets
