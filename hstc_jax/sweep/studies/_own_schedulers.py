"""Users' own schedulers: how they are called, and the checks before they are scored."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import sic
from hstc_jax.sweep._study import takes_any


def takes_key(function: Callable[..., Any]) -> bool:
    return "key" in inspect.signature(function).parameters


def call_per_trial(
    name: str, function: Any, per_trial: Array, keys: Array, *shared: Any, **limits: Array
) -> Any:
    """Map a user's scheduler over trials. A limit has one value, or one for each trial."""
    declared = inspect.signature(function).parameters
    for keyword in limits.keys() - declared.keys():
        if not takes_any(function):
            raise ValueError(f"the scenario sets {keyword}, which scheduler {name!r} does not take")

    def one(values: Array, key: Array, limits: Mapping[str, Array]) -> Any:
        result = function(
            values, *shared, **limits, **({"key": key} if takes_key(function) else {})
        )
        return jnp.asarray(result) if isinstance(result, list) or type(result) is tuple else result

    axes = {keyword: 0 if limit.ndim else None for keyword, limit in limits.items()}
    return jax.vmap(one, (0, 0, axes))(per_trial, keys, limits)


def _marked(order: Array, size: int) -> Array:
    """Which of `size` users each row of `order` lists."""
    rows = jnp.arange(len(order), dtype=jnp.int32)[:, None]
    places = jnp.where((order >= 0) & (order < size), order, size).astype(jnp.int32)
    return jnp.zeros((len(order), size), bool).at[rows, places].set(True, mode="drop")


def _taken(values: Array, order: Array) -> Array:
    return jnp.where(order >= 0, jnp.take_along_axis(values, order, axis=1, mode="clip"), 0)


def _strongest_first(values: Array) -> Array:
    """No other order decodes a set of users that this one cannot."""
    bits = values.view(f"int{8 * values.dtype.itemsize}")  # integers sort fastest
    return (-jnp.sort(-bits, axis=1, stable=False)).view(values.dtype)


def schedule_metrics(
    name: str, result: Any, snr: Array, rate: Array, limits: Mapping[str, Array]
) -> dict[str, Array]:
    """The metrics of a block of trials. A bare sum rate names no users, so it is taken on trust."""
    (trials, users), claimed = snr.shape, getattr(result, "sum_rate", result)
    shape, dtype = getattr(claimed, "shape", None), getattr(claimed, "dtype", object)
    is_float = jnp.issubdtype(dtype, jnp.floating) and shape == (trials,)
    if is_float and not hasattr(result, "order"):
        served = {"users_served": result.num_scheduled} if hasattr(result, "num_scheduled") else {}
        return {"sum_rate": claimed} | served

    if result is claimed and dtype == jnp.bool_ and shape == snr.shape:
        count, listed_well = result.sum(1, dtype=jnp.int32), True
        chosen = _strongest_first(jnp.where(result, snr, 0))
    elif is_float or (
        result is claimed and jnp.issubdtype(dtype, jnp.integer) and result.ndim <= 2
    ):
        order = result.order if is_float else result.reshape(trials, -1)
        if order.ndim != 2 or order.dtype.kind not in "iu":
            raise ValueError(f"the order from scheduler {name!r} must be a row of user indices")
        marked, count = _marked(order, users), (order != -1).sum(1, dtype=jnp.int32)
        listed_well = marked.sum(1) == count
        if getattr(result, "mask", None) is not None:
            listed_well &= (marked == result.mask.astype(bool)).all(1)
        chosen = _taken(snr, order) if is_float else _strongest_first(_taken(snr, order))
    else:
        raise ValueError(
            f"scheduler {name!r} must return a Schedule, a boolean mask of the users, their "
            "indices, or one sum rate for a draw; to choose by score, use learn.greedy_schedule"
        )
    total = _sum_rate(chosen, rate, limits.get("relay_snr", math.inf))
    feasible = listed_well & ~jnp.isnan(total) & (count <= limits.get("num_scheduled", users))
    feasible &= (chosen > 0).sum(1) == count
    total = jnp.where(feasible, total, 0)
    return {
        "sum_rate": jnp.where(jnp.isnan(claimed), jnp.nan, total) if is_float else total,
        "users_served": jnp.where(feasible, count, 0),
        "feasible": feasible.astype(jnp.int32),
    }


@jax.jit
def _sum_rate(snr: Array, rate: Array, relay_snr: Array) -> Array:
    """NaN where a user misses the rate on either hop."""
    return sic.power_split(snr, rate, relay_snr=relay_snr).rate.sum(1)


def chosen_means(name: str, result: Any, mean_snr: Array, count: int) -> Array:
    """A selector's groups for a block of trials. A bad choice is NaN, or outside `jit` an error."""
    choice, (trials, groups) = getattr(result, "order", result), mean_snr.shape
    shape, kind = getattr(choice, "shape", None), np.dtype(getattr(choice, "dtype", object)).kind
    if kind == "b" and shape == mean_snr.shape:
        marked, means = choice, _strongest_first(jnp.where(choice, mean_snr, 0))[:, :count]
    elif kind in "iu" and (shape == (trials, count) or (shape, count) == ((trials,), 1)):
        choice = choice.reshape(trials, count)
        marked, means = _marked(choice, groups), _taken(mean_snr, choice)
    else:
        raise ValueError(
            f"scheduler {name!r} must return a Selection, K group indices, or a boolean mask"
        )
    if not isinstance(choice, jax.core.Tracer):
        _refuse_bad_choices(np.asarray(choice), groups, count)
    return jnp.where((marked.sum(1) == count)[:, None], means, jnp.nan)


def _refuse_bad_choices(choices: np.ndarray, groups: int, count: int) -> None:
    for choice in choices:
        order = (np.flatnonzero(choice) if choice.dtype == bool else choice).tolist()
        if len(order) != count:
            raise ValueError(f"it chose {len(order)} groups, but num_scheduled is {count}")
        for place, group in enumerate(order):
            if not 0 <= group < groups:
                raise ValueError(
                    f"it chose {order}, but there is no group {group} among 0 to {groups - 1}"
                )
            if group in order[:place]:
                raise ValueError(f"it chose {order}, which repeats group {group}")
