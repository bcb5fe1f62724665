"""A scenario laid out for the engine: its steps, traced, and the columns that they give."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hstc_jax._core.text import printable
from hstc_jax.sweep._grid import Grid
from hstc_jax.sweep._scenario import Scenario, grid_of, study_of
from hstc_jax.sweep._study import Study
from hstc_jax.sweep.engine._columns import Column, Kind, check_baseline, check_named
from hstc_jax.sweep.engine._devices import DeviceGroup
from hstc_jax.sweep.engine._inspection import Fingerprint, inspect, joined
from hstc_jax.sweep.engine._parts import lay_out
from hstc_jax.sweep.engine._sizing import Part, first_part, trials_ahead
from hstc_jax.sweep.engine._step import Layout, most_blocks
from hstc_jax.sweep.engine._tally import Tally

MAX_COUNTS = 10_000_000


@dataclass(frozen=True)
class Plan:
    """`kinds` has those of the `columns` for each of the `parts`."""

    scenario: Scenario
    parts: list[Part]
    columns: tuple[Column, ...]
    kinds: list[tuple[Kind, ...]]
    fingerprint: Fingerprint

    @functools.cached_property
    def study(self) -> Study:
        return study_of(self.scenario)

    @functools.cached_property
    def grid(self) -> Grid:
        return grid_of(self.scenario)

    @property
    def scheduler_functions(self) -> Mapping[str, Callable[..., Any]]:
        """Those that the user gave, in the scenario or beside it."""
        return self.parts[0].layout.experiment.own

    @functools.cached_property
    def schedulers(self) -> tuple[str, ...]:
        """Empty if the trial returns its metrics without any."""
        return tuple(dict.fromkeys(column.scheduler for column in self.columns if column.scheduler))

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        """For each grid point and column, whether its trials are estimates."""
        found = np.zeros((self.grid.size, len(self.columns)), bool)
        for part, kinds in zip(self.parts, self.kinds, strict=True):
            found[part.points.rows] = [kind.estimated for kind in kinds]
        return found

    @property
    def headline(self) -> list[str]:
        pairs = zip(self.columns, self.kinds[0], strict=True)
        metrics = dict.fromkeys(column.metric for column, kind in pairs if not kind.difference)
        return [name for name in self.study.headline if name in metrics] or list(metrics)

    def empty_tally(self) -> Tally:
        histograms = self.scenario.histograms or {}
        bins = {i: histograms[x.metric].bins + 3 for i, x in enumerate(self.columns) if x.histogram}
        return Tally.empty(self.grid.size, len(self.columns), bins)

    def describe(self, row: int) -> str:
        point = self.grid.points()[row]
        return (
            printable(", ".join(f"{name} = {value}" for name, value in point.items()))
            or "its one point"
        )


def make_plan(
    scenario: Scenario,
    schedulers: Mapping[str, Callable[..., Any]],
    device_group: DeviceGroup,
    block_size: int | None = None,
) -> Plan:
    histograms = scenario.histograms or {}
    edges = tuple((metric, histogram.edges) for metric, histogram in histograms.items())
    bins, ahead = sum(x.bins for x in histograms.values()), trials_ahead(scenario, 0, device_group)
    size, parts, fingerprints = grid_of(scenario).size, [], []
    for experiment, points in lay_out(scenario, schedulers):
        if experiment.schedulers:  # known without tracing
            check_baseline(scenario.baseline, experiment.schedulers)
        _check_counts(size * max(len(experiment.schedulers), 1) * bins)
        inspection = inspect(experiment, points)
        fingerprints.append(inspection.fingerprint)
        blocks = most_blocks(len(points.rows), len(experiment.schedulers), bins)
        settings = scenario.precision, scenario.baseline, edges
        layout = Layout(inspection.experiment, block_size or 1, 1, blocks, *settings)
        if block_size is None:
            parts.append(first_part(layout, points, inspection, ahead, device_group))
        else:
            parts.append(Part(layout, points, None))

    found = [dict(part.traced(device_group).out_info.columns) for part in parts]
    if len(set(map(tuple, found))) > 1:
        raise ValueError("the trial must return the same metrics at every grid point")
    kinds = [tuple(kinds.values()) for kinds in found]
    plan = Plan(scenario, parts, tuple(found[0]), kinds, joined(fingerprints))
    check_named("[histograms]", histograms, plan.columns)
    check_named("[stop]", (scenario.stop and scenario.stop.metrics) or (), plan.columns)
    if not plan.study.schedulers:  # or a metric may be that of one that is left out
        check_named("headline", plan.study.headline, plan.columns)
    _check_counts(size * sum(histograms[x.metric].bins for x in plan.columns if x.histogram))
    return plan


def fingerprint_of(scenario: Scenario, schedulers: Mapping[str, Callable[..., Any]]) -> Fingerprint:
    """That of `make_plan`, without tracing any step."""
    return joined([inspect(*part).fingerprint for part in lay_out(scenario, schedulers)])


def _check_counts(counts: int) -> None:
    if counts > MAX_COUNTS:
        raise ValueError(
            f"the histograms would hold {counts:,} bins over all grid points and schedulers; the "
            f"limit is {MAX_COUNTS:,}"
        )
