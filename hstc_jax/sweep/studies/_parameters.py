"""What the descriptions of our studies share: parameters, their checks, and late loading."""

import importlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hstc_jax._core.domains import DECIBELS, Domain

Grid = Mapping[str, np.ndarray]


class Parameter(NamedTuple):
    label: str
    domain: Domain | None
    kind: Any = float


def with_decibels(name: str, label: str, domain: Domain, kind: Any = float) -> dict[str, Parameter]:
    return {
        name: Parameter(f"{label} (linear)", domain, kind),
        f"{name}_db": Parameter(f"{label} (dB)", DECIBELS, kind),
    }


_MAX_REPORTED = 64
EACH_USERS = {
    f"user_{user}_{name}": f"User {user}'s {words}"
    for user in range(_MAX_REPORTED)
    for name, words in (("outage", "outage"), ("goodput", "goodput (bit/s/Hz)"))
}


def users_reported(grid: Grid, users: np.ndarray) -> np.ndarray:
    """Those that every point has."""
    return grid.get("report_users", np.zeros(1, bool)) * users.min()


def check_reported(grid: Grid, users: np.ndarray) -> None:
    if len(np.unique(counts := users_reported(grid, users))) > 1:
        raise ValueError("report_users is true or false for the whole grid, so it is no axis")
    if counts[0] > _MAX_REPORTED:
        raise ValueError(f"report_users takes {_MAX_REPORTED} users at most, not {counts[0]}")


def check_values(grid: Grid, parameters: Mapping[str, Parameter]) -> None:
    for name, values in grid.items():
        domain = parameters[name].domain if name in parameters else None
        if domain is not None and not (good := domain.holds(values)).all():
            wanted = domain.wanted.replace("channel.from_db converts dB", f"{name}_db is in dB")
            raise ValueError(f"{name} must be {wanted}, but it is {values[~good][0]:.15g}")


def require(grid: Grid, *alternatives: str, optional: bool = False) -> None:
    """Check that exactly one of the alternatives is given, or at most one if `optional`."""
    present = [name for name in alternatives if name in grid]
    if len(present) > 1:
        raise ValueError(f"give only one of {' and '.join(present)}")
    if not present and not optional:
        raise ValueError(f"[parameters] needs {' or '.join(alternatives)}")


def loaded(module: str) -> Any:
    """One that loads JAX."""
    return importlib.import_module(f"{__package__}.{module}")
