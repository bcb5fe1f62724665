"""A scenario laid out for the engine: its grid, split by array shape."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.stages import Traced

from hstc_jax.sweep._scenario import Scenario, axes_of
from hstc_jax.sweep._step import Layout, most_blocks, step
from hstc_jax.sweep._studies import STUDIES
from hstc_jax.sweep._study import Column, Study
from hstc_jax.sweep._team import Team

MAX_SHAPES = 64


@dataclass(frozen=True)
class Part:
    """The grid points that share one compiled step."""

    layout: Layout
    rows: np.ndarray
    points: Any

    def traced(self, team: Team) -> Traced:
        active, span = np.ones(len(self.rows), bool), [np.uint32(0)] * 3
        return step.trace(self.layout, team.mesh, self.points, active, *span)


@dataclass(frozen=True)
class Plan:
    """`values` holds each parameter at every grid point, with the grid flattened in C order."""

    scenario: Scenario
    schedulers: tuple[str, ...]
    values: dict[str, np.ndarray]
    parts: list[Part]
    columns: tuple[Column, ...]

    @property
    def study(self) -> Study:
        return STUDIES[self.scenario.study]

    @functools.cached_property
    def size(self) -> int:
        return sum(len(part.rows) for part in self.parts)

    def describe(self, row: int) -> str:
        return ", ".join(f"{name} = {values[row]}" for name, values in self.values.items())


def make_plan(
    scenario: Scenario,
    own: Mapping[str, Callable[..., Any]],
    team: Team,
    block_size: int | None = None,
) -> Plan:
    study = STUDIES[scenario.study]
    for name, function in own.items():
        if not isinstance(name, str) or not name or not callable(function):
            raise ValueError(
                f"schedulers must map names to functions, but has {name!r}: {function!r}"
            )
        if name in study.schedulers:
            raise ValueError(f"{name!r} is a built-in scheduler; give yours another name")
    schedulers = (*((name, None) for name in scenario.schedulers), *own.items())
    if not schedulers:
        raise ValueError("schedulers is empty, so there is nothing to sweep")

    axes = axes_of(scenario.parameters)
    size = math.prod(len(values) for values in axes.values())
    mesh = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    values = {
        name: mesh[name].ravel() if name in axes else np.full(size, value)
        for name, value in scenario.parameters.items()
    }
    shaping = study.shapes(values, schedulers, scenario.trials)
    _, shape_of = np.unique(np.stack([np.zeros(size), *shaping], 1), axis=0, return_inverse=True)
    if shape_of.max() >= MAX_SHAPES:
        raise ValueError(
            f"the grid's sizes need {shape_of.max() + 1} compilations; the limit is {MAX_SHAPES}"
        )

    lists = {key: getattr(scenario, key) for key in study.lists if getattr(scenario, key)}
    parts, dtype = [], np.dtype(scenario.precision)
    for shape in range(shape_of.max() + 1):
        rows = np.flatnonzero(shape_of == shape)
        subset = {name: column[rows] for name, column in values.items()}
        with np.errstate(over="ignore"):  # an overflow is reported with its grid point
            experiment, points = study.set_up(subset, lists, schedulers, dtype)
        block, at_once = team.share_out(
            experiment.width, dtype.itemsize, scenario.trials, len(rows), block_size
        )
        blocks = most_blocks(len(rows), len(schedulers))
        layout = Layout(experiment, block, at_once, blocks, scenario.precision)
        parts.append(Part(layout, rows, jax.tree.map(np.asarray, points)))

    names = tuple(name for name, _ in schedulers)
    measured = parts[0].traced(team).out_info
    columns = tuple(
        Column(name, metric)
        for name in names
        for metric in study.metrics
        if (name, metric) in measured
    )
    return Plan(scenario, names, values, parts, columns)
