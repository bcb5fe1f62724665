"""From what a trial returned to the columns that a sweep adds up.

Those are each metric, its difference from a baseline, and its histogram.
"""

import operator
from collections import OrderedDict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.estimates import Estimate
from hstc_jax._core.text import unknown
from hstc_jax.sweep._events import Events

# By scheduler and metric. A trial without schedulers has one named "". JAX keeps this dict's order.
Metric = Array | Events | Estimate
Metrics = OrderedDict[tuple[str, str], Metric]
_FORMS = "a trial must return {metric: value} or {scheduler: {metric: value}}"


def checked_metrics(returned: Any, shape: tuple[int, ...], wanted: tuple[str, ...]) -> Metrics:
    """The metrics of the `wanted` schedulers, or of all, each of this `shape`."""
    if not isinstance(returned, Mapping):
        raise ValueError(
            f"{_FORMS}, not {'an array' if hasattr(returned, 'shape') else type(returned).__name__}"
        )
    entries = {name: value for name, value in returned.items() if name != "draws"}
    nested = [isinstance(value, Mapping) for value in entries.values()]
    if not entries or any(nested) != all(nested):
        raise ValueError(f"{_FORMS}, but this one returns {'both forms' if entries else 'none'}")
    if wanted and not all(nested):
        raise ValueError(
            "the scenario has schedulers, so the trial must return {scheduler: {metric: value}}"
        )
    for name in entries if all(nested) else ():
        if not isinstance(name, str) or not name or not entries[name]:
            raise ValueError(f"a scheduler needs a name and a metric, unlike {name!r}")
    for name in wanted:
        if name not in entries:
            raise unknown("scheduler", name, entries)
    schedulers = (
        {name: entries[name] for name in wanted or entries} if all(nested) else {"": entries}
    )
    return OrderedDict(
        ((scheduler, name), _checked(name, value, shape))
        for scheduler, metrics in schedulers.items()
        for name, value in metrics.items()
    )


def _checked(name: Any, value: Any, shape: tuple[int, ...]) -> Metric:
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"a metric is named like a variable, not {name!r}; its words go in labels")
    if isinstance(value, Estimate):
        return jax.tree.map(lambda x: _one_number(name, x, shape), value)
    if not isinstance(value, Events):
        return _one_number(name, value, shape)
    count = _one_number(name, value.count, shape)
    try:
        tries = operator.index(value.out_of)
    except TypeError:
        tries = 0
    if tries < 1 or count.dtype.kind not in "biu":
        raise ValueError(
            f"metric {name} needs an integer count, out of a plain positive int such as a static "
            "parameter"
        )
    return Events(count, tries, bool(value.independent))


def _one_number(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        raise ValueError(f"metric {name} must be one number, not {type(value).__name__}")
    if np.shape(value) not in ((), shape):
        raise ValueError(
            f"metric {name} must be one number for a trial, a scalar, but has shape "
            f"{np.shape(value)}; reduce it, or give each entry a name"
        )
    dtype = getattr(value, "dtype", np.dtype(type(value)))
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"metric {name} must be a real number or a boolean, not {dtype}")
    return jnp.broadcast_to(jnp.asarray(value), shape)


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
