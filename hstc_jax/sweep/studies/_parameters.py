"""What the descriptions of our studies share: parameters, their checks, and late loading."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hstc_jax._core.domains import (
    DECIBELS,
    POSITIVE,
    RATE,
    Domain,
)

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


TARGET_RATE = Parameter("Target rate R (bit/s/Hz)", RATE)
RATE_WEIGHTS = Parameter("Weights of the targets", POSITIVE, list)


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


def check_weights(grid: Grid, counts: Any, name: str) -> None:
    if "rate_weights" in grid:
        listed = grid["rate_weights"].shape[1]
        for count in np.setdiff1d(counts, listed):
            raise ValueError(f"rate_weights lists {listed} weights, but there are {count} {name}")


def refuse_schedulers(schedulers: Sequence[str], refused: Sequence[str], parameter: str) -> None:
    """Those that are `refused` are for the paper's model alone."""
    for name in (name for name in schedulers if name in refused):
        raise ValueError(
            f"{name} is for the paper's model, so it cannot take {parameter}; list schedulers "
            f"without {', '.join(refused)}"
        )


def on_first_call(module: str) -> dict[str, Any]:
    """A study's functions from its module of trials, which loads JAX only once they are called."""

    def loaded() -> Any:
        return importlib.import_module(f"{__package__}.{module}")

    return {
        "prepare": lambda *given: loaded().prepare(*given),
        "draw": lambda _, streams, shared: loaded().draw(streams, **shared),
        "trial": lambda draws, streams, schedulers, **point: loaded().trial(
            draws, streams, schedulers, **point
        ),
    }
