"""Means with their 95% intervals, and the rule that stops a grid point by precision."""

from typing import NamedTuple

import numpy as np

from hstc_jax._intervals import Z95, binomial_interval
from hstc_jax.sweep._plan import Plan
from hstc_jax.sweep._scenario import Stop
from hstc_jax.sweep._tally import Tally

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
    low, high, informative = mean - Z95 * stderr, mean + Z95 * stderr, mean != 0
    for index, column in enumerate(plan.columns):
        out_of = plan.study.metrics[column.metric].out_of
        if out_of is None:
            continue
        tries = plan.values.get(out_of, np.ones(plan.size))
        informative[:, index] = np.round(mean[:, index] * tally.trials) >= _FEWEST_EVENTS
        mean[:, index] /= tries
        stderr[:, index] /= tries
        share, trials = mean[:, index], np.maximum(tally.trials, 1)
        effective = trials * tries
        if not plan.parts[0].layout.experiment.tries_are_independent(column.scheduler):
            # Count only as many tries as the spread between trials shows.
            with np.errstate(divide="ignore", invalid="ignore"):
                shown = np.nan_to_num(share * (1 - share) / stderr[:, index] ** 2)
            effective = np.clip(shown, trials, effective)
        low[:, index], high[:, index] = binomial_interval(share, effective)
    return Estimates(mean, stderr, low, high, informative)


def precise_enough(plan: Plan, tally: Tally) -> np.ndarray:
    """The grid points where every scheduler's headline metric meets the scenario's target."""
    stop = plan.scenario.stop
    if stop is None:
        return np.zeros(plan.size, bool)
    found = estimate(plan, tally)
    allowed = np.maximum(stop.absolute or 0, (stop.relative or 0) * np.abs(found.mean))
    met = found.informative & ((found.high - found.low) / 2 <= allowed)
    headline = [plan.study.metrics[column.metric].sets_precision for column in plan.columns]
    return met[:, headline].all(axis=1) & (tally.trials >= stop.min_trials)


def next_look(stop: Stop, trials: int) -> int:
    """Precision is judged at fixed trial counts, so that no device or block size can move them."""
    look = stop.min_trials
    while look <= trials:
        look += -(-look // 4)
    return look
