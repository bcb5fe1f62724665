"""The columns that a sweep adds up: each metric, its difference from a baseline, its histogram."""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.text import unknown
from hstc_jax.sweep._events import Events
from hstc_jax.sweep.engine._metrics import Metrics

DIFFERENCE = "_difference"


class Column(NamedTuple):
    scheduler: str
    metric: str
    histogram: bool = False


class Kind(NamedTuple):
    """A count of events has `tries`, the number of them in a trial.

    A metric is `estimated` if a trial gives it as an `Estimate`, whose tail may be heavy.
    """

    whole: bool
    tries: int | None = None
    independent: bool = False
    difference: bool = False
    estimated: bool = False


def _with_kind(value: Array | Events, dtype: str) -> tuple[Array, Kind]:
    if isinstance(value, Events):
        possible = (value.count >= 0) & (value.count <= value.out_of)
        count = jnp.where(possible, value.count.astype(dtype), jnp.nan)
        return count, Kind(True, value.out_of, value.independent)
    whole = not jnp.issubdtype(value.dtype, jnp.floating)
    return value.astype(dtype), Kind(whole, 1 if value.dtype == bool else None)


def columns_of(
    metrics: Metrics, dtype: str, baseline: str | None, histograms: Collection[str]
) -> dict[Column, tuple[Array, Kind]]:
    columns = {Column(*names): _with_kind(value, dtype) for names, value in metrics.items()}
    check_baseline(baseline, list(dict.fromkeys(scheduler for scheduler, _ in metrics)))
    for (scheduler, metric, _), (values, kind) in list(columns.items()):
        if baseline is not None and Column(baseline, metric) in columns:
            others, other_kind = columns[Column(baseline, metric)]
            if kind.tries != other_kind.tries:
                raise ValueError(f"{scheduler!r} and {baseline!r} give {metric} in different forms")
            if any(name == metric + DIFFERENCE for _, name in metrics):
                raise ValueError(f"baseline adds {metric}{DIFFERENCE}, so rename that metric")
            paired = Kind(kind.whole and other_kind.whole, kind.tries, difference=True)
            columns[Column(scheduler, metric + DIFFERENCE)] = values - others, paired
    counted = (column for column in columns if column.metric in histograms)
    return columns | {x._replace(histogram=True): columns[x] for x in counted}


def check_baseline(baseline: str | None, schedulers: Collection[str]) -> None:
    if baseline is not None and "" in schedulers:
        raise ValueError("baseline needs a trial that returns {scheduler: {metric: value}}")
    if baseline is not None and baseline not in schedulers:
        raise ValueError(
            f"unknown baseline {baseline!r}; it must be one of this sweep's schedulers, "
            f"{', '.join(schedulers)}"
        )


def check_named(role: str, names: Collection[str], columns: Collection[Column]) -> None:
    metrics = dict.fromkeys(column.metric for column in columns)
    for name in names:
        if name not in metrics:
            raise unknown(f"metric in {role}", str(name), metrics)
