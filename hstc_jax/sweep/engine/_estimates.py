"""Means with their 95% intervals, and the rule that stops a grid point by precision."""

from typing import NamedTuple

import numpy as np

from hstc_jax._core.intervals import Z95, binomial_interval
from hstc_jax.sweep._tables import Stop
from hstc_jax.sweep.engine._plan import Plan
from hstc_jax.sweep.engine._tally import Tally

_FEWEST_EVENTS = 10


class Estimates(NamedTuple):
    """Arrays of (points, columns). `informative` is false until something has been observed."""

    mean: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray
    informative: np.ndarray


def estimate(plan: Plan, tally: Tally) -> Estimates:
    mean, stderr = tally.mean(), tally.stderr()
    found = Estimates(mean, stderr, mean - Z95 * stderr, mean + Z95 * stderr, mean != 0)
    for part, kinds in zip(plan.parts, plan.kinds, strict=True):
        for index, (column, kind) in enumerate(zip(plan.columns, kinds, strict=True)):
            if kind.tries is None or (
                kind.difference and column.scheduler == plan.scenario.baseline
            ):
                continue
            cells = part.points.rows, index
            counted = mean[cells], stderr[cells], np.maximum(tally.trials[cells], 1)
            if kind.difference:
                better = _difference_of_events(*counted, kind.tries)
            else:
                better = _share_of_events(*counted, kind.tries, kind.independent)
            for array, values in zip(found, better, strict=True):
                array[cells] = values
    return found


def _share_of_events(
    mean: np.ndarray, stderr: np.ndarray, trials: np.ndarray, tries: int, independent: bool
) -> Estimates:
    share, stderr, effective = mean / tries, stderr / tries, trials * float(tries)
    if not independent:
        # Count only as many tries as the spread between trials shows.
        with np.errstate(divide="ignore", invalid="ignore"):
            effective = np.clip(np.nan_to_num(share * (1 - share) / stderr**2), trials, effective)
    informative = np.round(mean * trials) >= _FEWEST_EVENTS
    return Estimates(share, stderr, *binomial_interval(share, effective), informative)


def _difference_of_events(
    mean: np.ndarray, stderr: np.ndarray, trials: np.ndarray, tries: int
) -> Estimates:
    """Bonett and Price's interval adds a trial that differs each way, so it is never a point."""
    squares = trials * ((trials - 1) * stderr**2 + mean**2)
    centre = mean * trials / (trials + 2)
    half = Z95 * np.sqrt(((squares + 2) / (trials + 2) - centre**2) / (trials + 2))
    low, high = (np.clip(end / tries, -1, 1) for end in (centre - half, centre + half))
    return Estimates(mean / tries, stderr / tries, low, high, np.round(squares) >= _FEWEST_EVENTS)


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
