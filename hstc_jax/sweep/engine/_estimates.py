"""Means with their 95% intervals, and the rule that stops a grid point by precision."""

from typing import NamedTuple

import numpy as np

from hstc_jax._core.estimates import ACCURACY, RULE_OF_THREE, half_width, is_undersampled
from hstc_jax._core.intervals import Z95, binomial_interval
from hstc_jax.sweep._tables import Stop
from hstc_jax.sweep.engine._columns import DIFFERENCE, Column
from hstc_jax.sweep.engine._plan import Plan
from hstc_jax.sweep.engine._tally import Tally

_MIN_EVENTS = 10


class Estimates(NamedTuple):
    """Arrays of (points, columns). `informative` is false until enough has been observed."""

    mean: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray
    informative: np.ndarray
    undersampled: np.ndarray | bool = False


def estimate(plan: Plan, tally: Tally) -> Estimates:
    found = _means(plan, tally)
    mean, stderr = tally.mean(), tally.stderr()
    for part, kinds in zip(plan.parts, plan.kinds, strict=True):
        for index, (column, kind) in enumerate(zip(plan.columns, kinds, strict=True)):
            is_zero = kind.difference and column.scheduler == plan.scenario.baseline
            if kind.tries is None or is_zero:
                continue
            cells = part.points.rows, index
            counted = mean[cells], stderr[cells], np.maximum(tally.trials[cells], 1)
            if kind.difference:
                better = _difference_of_events(*counted, kind.tries)
            else:
                better = _share_of_events(*counted, kind.tries, kind.independent)
            for array, values in zip(found[:-1], better[:-1], strict=True):
                array[cells] = values
    return found


def sources_of(plan: Plan, column: Column) -> list[int]:
    """The column's own index, or for a difference those of its two terms."""
    if not plan.kinds[0][plan.columns.index(column)].difference:
        return [plan.columns.index(column)]
    metric = column.metric.removesuffix(DIFFERENCE)
    names = column.scheduler, plan.scenario.baseline
    return [plan.columns.index(Column(str(name), metric)) for name in names]


def _means(plan: Plan, tally: Tally) -> Estimates:
    """A mean of estimates is judged as one of them is. It is not trusted if none of them was."""
    mean, stderr, trials = tally.mean(), tally.stderr(), np.maximum(tally.trials, 1)
    accuracy = ACCURACY[plan.scenario.precision] * plan.estimated
    skewness = tally.skewness()
    thin = is_undersampled(mean, stderr, skewness, trials, 0.1 * accuracy * np.abs(mean))
    all_thin = tally.undersampled_trials == trials
    thin = plan.estimated & (thin | all_thin | np.isnan(tally.cubes))
    for index, column in enumerate(plan.columns if thin.any() else ()):
        if column.scheduler != plan.scenario.baseline:
            thin[:, index] = thin[:, sources_of(plan, column)].any(1)
    half = half_width(mean, stderr, thin, accuracy)
    low, high = mean - half, mean + half + np.where(all_thin, RULE_OF_THREE / trials, 0)
    low, high = (np.where(plan.estimated, end.clip(0, 1), end) for end in (low, high))
    return Estimates(mean, stderr, low, high, (mean != 0) & ~thin, thin)


def _share_of_events(
    mean: np.ndarray, stderr: np.ndarray, trials: np.ndarray, tries: int, independent: bool
) -> Estimates:
    share, stderr, effective = mean / tries, stderr / tries, trials * float(tries)
    if not independent:
        # Count only as many tries as the spread between trials shows.
        with np.errstate(divide="ignore", invalid="ignore"):
            effective = np.clip(np.nan_to_num(share * (1 - share) / stderr**2), trials, effective)
    informative = np.round(mean * trials) >= _MIN_EVENTS
    return Estimates(share, stderr, *binomial_interval(share, effective), informative)


def _difference_of_events(
    mean: np.ndarray, stderr: np.ndarray, trials: np.ndarray, tries: int
) -> Estimates:
    """Bonett and Price's interval adds a trial that differs each way, so it is never a point."""
    squares = trials * ((trials - 1) * stderr**2 + mean**2)
    centre = mean * trials / (trials + 2)
    half = Z95 * np.sqrt(((squares + 2) / (trials + 2) - centre**2) / (trials + 2))
    low, high = (np.clip(end / tries, -1, 1) for end in (centre - half, centre + half))
    return Estimates(mean / tries, stderr / tries, low, high, np.round(squares) >= _MIN_EVENTS)


def precise_enough(plan: Plan, tally: Tally) -> np.ndarray:
    """The grid points where every scheduler meets the scenario's target."""
    stop = plan.scenario.stop
    if stop is None:
        return np.zeros(len(tally.trials), bool)
    found = estimate(plan, tally)
    allowed = np.maximum(stop.absolute or 0, (stop.relative or 0) * np.abs(found.mean))
    met = found.informative & ((found.high - found.low) / 2 <= allowed)
    names, baseline = stop.metrics or plan.headline, plan.scenario.baseline
    judged = [
        x.metric in names and not x.histogram and not (kind.difference and x.scheduler == baseline)
        for x, kind in zip(plan.columns, plan.kinds[0], strict=True)
    ]
    return met[:, judged].all(axis=1) & (tally.done >= stop.min_trials)


def next_look(stop: Stop, trials: int) -> int:
    """Precision is judged at fixed trial counts, so that no device or block size can move them."""
    look = stop.min_trials
    while look <= trials:
        look += -(-look // 4)
    return look
