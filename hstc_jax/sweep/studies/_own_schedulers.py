"""Users' own schedulers: how they are called, and whom their answers name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax.sweep._study import takes_any


def takes(function: Callable[..., Any], argument: str) -> bool:
    return argument in inspect.signature(function).parameters


def call_per_trial(
    name: str, function: Any, per_trial: Array, keys: Array, *shared: Any, **limits: Any
) -> Any:
    """Map a user's scheduler over trials. Of the limits, only `relay_snr` differs by trial."""
    declared = inspect.signature(function).parameters
    if "margin_db" in declared or not takes_any(function):  # it is for those that ask, by name
        limits.pop("margin_db", None)
    for keyword in limits.keys() - declared.keys():
        if not takes_any(function):
            raise ValueError(f"the scenario sets {keyword}, which scheduler {name!r} does not take")

    def one(values: Array, key: Array, limits: Mapping[str, Array]) -> Any:
        result = function(
            values, *shared, **limits, **({"key": key} if takes(function, "key") else {})
        )
        return jnp.asarray(result) if isinstance(result, list) or type(result) is tuple else result

    axes = {
        keyword: 0 if keyword == "relay_snr" and limit.ndim else None
        for keyword, limit in limits.items()
    }
    return jax.vmap(one, (0, 0, axes))(per_trial, keys, limits)


def marks_of(order: Array, size: int) -> Array:
    """Which of `size` users each row of `order` lists."""
    rows = jnp.arange(len(order), dtype=jnp.int32)[:, None]
    places = jnp.where((order >= 0) & (order < size), order, size).astype(jnp.int32)
    return jnp.zeros((len(order), size), bool).at[rows, places].set(True, mode="drop")


def in_order(values: Array, order: Array) -> Array:
    return jnp.where(order >= 0, jnp.take_along_axis(values, order, axis=1, mode="clip"), 0)


def by_falling(priority: Array, order: Array) -> Array:
    """The users of `order` by falling `priority`, then its -1."""
    keys = jnp.where(order >= 0, -in_order(priority, order), jnp.inf)
    return lax.sort((keys, order), num_keys=1)[1]


def _listed(mask: Array) -> Array:
    return jnp.where(mask, lax.broadcasted_iota(jnp.int32, mask.shape, 1), -1)


def users_named(name: str, result: Any, is_schedule: bool, shape: Any) -> tuple[Array, Array, Any]:
    """The users that a scheduler names, how many, and whether each exists and stands once."""
    trials, users = shape
    dtype = getattr(result, "dtype", object)
    if dtype == jnp.bool_ and result.shape == shape:
        return _listed(result), result.sum(1, dtype=jnp.int32), True
    if not (is_schedule or (jnp.issubdtype(dtype, jnp.integer) and result.ndim <= 2)):
        raise ValueError(
            f"scheduler {name!r} must return a Schedule, a boolean mask of the users, their "
            "indices, or one sum rate for a draw; to choose by score, use learn.greedy_schedule"
        )
    order = result.order if is_schedule else result.reshape(trials, -1)
    if order.ndim != 2 or order.dtype.kind not in "iu":
        raise ValueError(f"the order from scheduler {name!r} must be a row of user indices")
    marked, count = marks_of(order, users), (order != -1).sum(1, dtype=jnp.int32)
    listed_well = marked.sum(1) == count
    if getattr(result, "mask", None) is not None:
        listed_well &= (marked == result.mask.astype(bool)).all(1)
    return order, count, listed_well


def chosen_order(name: str, result: Any, priority: Array, count: int) -> Array:
    """A selector's groups for a block of trials; those of a mask by falling `priority`.

    A bad choice is all -1, or outside `jit` an error.
    """
    choice, (trials, groups) = getattr(result, "order", result), priority.shape
    shape, kind = getattr(choice, "shape", None), np.dtype(getattr(choice, "dtype", object)).kind
    if kind == "b" and shape == priority.shape:
        marked, order = choice, by_falling(priority, _listed(choice))[:, :count]
    elif kind in "iu" and (shape == (trials, count) or (shape, count) == ((trials,), 1)):
        choice = choice.reshape(trials, count)
        marked, order = marks_of(choice, groups), jnp.asarray(choice, jnp.int32)
    else:
        raise ValueError(
            f"scheduler {name!r} must return a Selection, K group indices, or a boolean mask"
        )
    if not isinstance(choice, jax.core.Tracer):
        _refuse_bad_choices(np.asarray(choice), groups, count)
    return jnp.where((marked.sum(1) == count)[:, None], order, -1)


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
