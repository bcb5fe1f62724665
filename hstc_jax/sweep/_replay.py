"""Single trials of a sweep, run again to look into them."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hstc_jax._core.estimates import Estimate
from hstc_jax._core.text import unknown
from hstc_jax.sweep._events import Events
from hstc_jax.sweep._scenario import Scenario, grid_of
from hstc_jax.sweep._streams import TRIAL_STREAM, Streams
from hstc_jax.sweep._tables import MAX_TRIALS
from hstc_jax.sweep.engine import lay_out, settings_for
from hstc_jax.sweep.store import load


@dataclass(frozen=True)
class Replay:
    """What a trial got and gave. For several trials, each array has them on its first axis.

    Attributes:
        key: the key of the study's `trial`.
        draws: what the trial returned as "draws", or else what the study's `draw` did.
        metrics: `{metric: value}` or `{scheduler: {metric: value}}`; for `Events`, their share,
            and for an `Estimate`, its value.
    """

    key: jax.Array
    draws: Any
    metrics: dict[str, Any]


def replay(
    scenario: Scenario | xr.Dataset | str | os.PathLike[str],
    trial: int | Sequence[int] | np.ndarray,
    /,
    *,
    schedulers: Mapping[str, Callable[..., Any]] | None = None,
    **point: Any,
) -> Replay:
    """Run one trial of a sweep again, or several at once, to look into them.

    Args:
        scenario: a `Scenario` or its file. Results, or their folder, will do if it has none of your
            own code.
        trial: the trial's index from 0, or a list of them.
        schedulers: your own schedulers by name, as `run` was given them.
        **point: a value for each axis of the grid.

    Returns:
        A `Replay`.

    Example:
        >>> from hstc_jax import sweep
        >>> parameters = {"num_users": 5, "rate": [1, 2], "mean_snr": 20}
        >>> scenario = sweep.Scenario(schedulers=["gius"], parameters=parameters)
        >>> sweep.replay(scenario, 7, rate=2).draws["snr"].shape
        (5,)
    """
    scenario = _scenario_of(scenario)
    numbers = np.asarray(trial)
    if numbers.dtype.kind not in "iu" or numbers.ndim > 1 or numbers.size == 0:
        raise ValueError(f"trial must be a trial's index or a list of them, not {trial!r}")
    if numbers.min() < 0 or numbers.max() >= MAX_TRIALS:
        raise ValueError(f"trials are counted from 0, and end before {MAX_TRIALS:,}")
    scenario = scenario.replace(parameters=_at(scenario, point), together=None)
    with settings_for(scenario):
        ((experiment, points),) = lay_out(scenario, schedulers or {})
        streams = Streams(jnp.uint32(scenario.seed), jnp.asarray(numbers.reshape(-1), jnp.uint32))
        measured = jax.jit(experiment.run)(streams, points.at(0))
        metrics: dict[str, Any] = {}
        for (scheduler, name), x in measured.metrics.items():
            x = x.estimate if isinstance(x, Estimate) else x
            value = np.asarray(x.count) / x.out_of if isinstance(x, Events) else np.asarray(x)
            own = metrics.setdefault(scheduler, {}) if scheduler else metrics
            own[name] = value if numbers.ndim else value[0]
        arrays = streams.key(TRIAL_STREAM), measured.draws
        key, draws = arrays if numbers.ndim else jax.tree.map(lambda x: x[0], arrays)
    return Replay(key, jax.device_get(draws), metrics)


def _scenario_of(given: Scenario | xr.Dataset | str | os.PathLike[str]) -> Scenario:
    if isinstance(given, Scenario):
        return given
    if not isinstance(given, xr.Dataset) and not os.path.isdir(given):
        return Scenario.from_file(given)
    stored = (given if isinstance(given, xr.Dataset) else load(given)).attrs
    if json.loads(stored.get("code", "{}")):
        raise ValueError("results hold none of your code, so give replay the Scenario that does")
    return Scenario(**json.loads(stored["scenario"]))


def _at(scenario: Scenario, point: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters at one point. One value of an axis fixes those that move with it."""
    grid, values = grid_of(scenario), dict(scenario.parameters)
    for name, value in point.items():
        if name not in values:
            raise unknown("parameter", name, values)
        if np.ndim(value) or isinstance(value, Mapping):
            raise ValueError(f"replay takes one value of {name}, not several")
    for name, axis in grid.axis_of.items():
        listed = scenario.parameters[axis]
        if name not in point and (len(listed) == 1 or point.get(axis) in listed):
            values[name] = values[name][listed.index(point.get(axis, listed[0]))]
        elif name not in point:
            raise ValueError(
                f"{name} is swept, so replay needs its value, such as {name}={values[name][0]!r}"
            )
    return values | dict(point)
