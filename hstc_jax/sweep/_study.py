"""What the engine needs from a study. The engine itself knows no radio physics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from hstc_jax.sweep._parameters import Parameter

if TYPE_CHECKING:
    from jax import Array

    from hstc_jax.sweep._keys import TrialKeys

Schedulers = tuple[tuple[str, Callable[..., Any] | None], ...]
"""Names in order, each with the user's function, or `None` for one of ours."""


class Column(NamedTuple):
    scheduler: str
    metric: str


class Experiment(Protocol):
    """One array shape of a study. It is hashable, and equal ones share their compiled code."""

    @property
    def width(self) -> int:
        """About how many numbers a trial keeps in memory."""

    def draw(self, keys: "TrialKeys", point: Any) -> Any:
        """What all grid points share in a block of trials. `point` is any one of them."""

    def measure(self, draws: Any, point: Any) -> dict[Column, "Array"]:
        """One value a trial for each column. Integer columns are added up exactly."""

    def tries_are_independent(self, scheduler: str) -> bool:
        """Whether the tries within one of this scheduler's trials share nothing random."""
        return False

    def explain(self, scheduler: str, keys: "TrialKeys", point: Any) -> str | None:
        """Why the scheduler gave NaN in one of these trials, if that can be told."""
        return None


@dataclass(frozen=True)
class Metric:
    """`out_of` marks a count of events; it names the parameter that holds the tries a trial.

    The stopping rule waits for the metrics with `sets_precision`. A metric with a `failure` is
    the share of trials that pass a recheck, and those words warn of any that do not.
    """

    label: str
    out_of: str | None = None
    sets_precision: bool = False
    failure: str | None = None


@dataclass(frozen=True)
class Study:
    """`validate` checks a scenario's settings together. `shapes` labels the grid points, given the
    schedulers and trials; those with equal labels share a compilation. `set_up` turns such points
    into an experiment and a pytree of its inputs, with points on the first axis."""

    parameters: Mapping[str, Parameter]
    lists: tuple[str, ...]
    schedulers: tuple[str, ...]
    default_schedulers: tuple[str, ...]
    metrics: Mapping[str, Metric]
    validate: Callable[[Mapping[str, Any], tuple[str, ...]], None]
    set_up: Callable[[Mapping[str, np.ndarray], Mapping[str, Any], Schedulers, np.dtype], Any]
    shapes: Callable[[Mapping[str, np.ndarray], Schedulers, int], list[np.ndarray]]
