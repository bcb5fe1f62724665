"""The columns that a sweep adds up: each metric, its difference from a baseline, its histogram."""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.estimates import Estimate
from hstc_jax._core.text import unknown
from hstc_jax.sweep._events import Events
from hstc_jax.sweep.engine._metrics import Metric, Metrics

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


class Block(NamedTuple):
    """A column's `values` for a block of trials. An estimate also says which are `undersampled`."""

    values: Array
    kind: Kind
    undersampled: Array | None = None


def _as_block(value: Metric, dtype: str) -> Block:
    if isinstance(value, Estimate):
        undersampled = jnp.asarray(value.undersampled, bool)
        return Block(value.estimate.astype(dtype), Kind(False, estimated=True), undersampled)
    if isinstance(value, Events):
        possible = (value.count >= 0) & (value.count <= value.out_of)
        count = jnp.where(possible, value.count.astype(dtype), jnp.nan)
        return Block(count, Kind(True, value.out_of, value.independent))
    whole = not jnp.issubdtype(value.dtype, jnp.floating)
    return Block(value.astype(dtype), Kind(whole, 1 if value.dtype == bool else None))


def columns_of(
    metrics: Metrics, dtype: str, baseline: str | None, histograms: Collection[str]
) -> dict[Column, Block]:
    columns = {Column(*names): _as_block(value, dtype) for names, value in metrics.items()}
    check_baseline(baseline, list(dict.fromkeys(scheduler for scheduler, _ in metrics)))
    for (scheduler, metric, _), (values, kind, _) in list(columns.items()):
        if baseline is not None and Column(baseline, metric) in columns:
            others, other_kind, _ = columns[Column(baseline, metric)]
            if kind.tries != other_kind.tries:
                raise ValueError(f"{scheduler!r} and {baseline!r} give {metric} in different forms")
            if any(name == metric + DIFFERENCE for _, name in metrics):
                raise ValueError(f"baseline adds {metric}{DIFFERENCE}, so rename that metric")
            paired = Kind(kind.whole and other_kind.whole, kind.tries, difference=True)
            columns[Column(scheduler, metric + DIFFERENCE)] = Block(values - others, paired)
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
