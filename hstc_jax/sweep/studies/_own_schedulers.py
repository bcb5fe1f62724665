"""Users' own schedulers: how they are called, and whom their answers name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import indices
from hstc_jax._core.orders import by_user
from hstc_jax._core.rows import by_falling
from hstc_jax.sweep._study import asked_by, takes_any
from hstc_jax.system import BestPath


def takes(function: Callable[..., Any], argument: str) -> bool:
    return argument in inspect.signature(function).parameters


def call_per_trial(
    name: str,
    function: Any,
    per_trial: Array,
    keys: Array,
    net: Any,
    *shared: Any,
    fades: Any = None,
    **limits: Any,
) -> Any:
    """Map a user's scheduler over trials. Of the limits, only `relay_snr` differs by trial."""
    declared = inspect.signature(function).parameters
    asked = asked_by(function).keys() - function.own_parameters
    wants_fades = "system" in asked and "fades" in asked and fades is not None
    if "margin_db" in declared or not takes_any(function):  # it is for those that ask, by name
        limits.pop("margin_db", None)
    refused = set() if takes_any(function) else limits.keys() - declared.keys()
    for keyword in refused - ({"relay_snr", "rate_weights"} if "system" in asked else set()):
        raise ValueError(f"the scenario sets {keyword}, which scheduler {name!r} does not take")

    def one(values: Array, key: Array, fades: Any, means: Any, limits: Mapping[str, Array]) -> Any:
        given: dict[str, Any] = {x: limits[x] for x in limits if x not in refused}
        given |= {"key": key} if "key" in declared else {}
        given |= {"fades": fades} if wants_fades else {}
        if "system" in asked:
            known = {"power": limits["relay_snr"]} if "relay_snr" in limits else {}
            paths = [
                x.replace(mean_snr=own, **known) for x, own in zip(net.paths, means, strict=True)
            ]
            given["system"] = BestPath(*paths) if paths[1:] else paths[0]
        result = function(values, *shared, **given)
        return jnp.asarray(result) if isinstance(result, list) or type(result) is tuple else result

    axes = {x: 0 if x == "relay_snr" and jnp.ndim(limit) else None for x, limit in limits.items()}
    means = [path.users.mean_snr for path in net.paths]
    means, axis = (
        (means, 0) if means[0].size > net.num_users else ([x.ravel() for x in means], None)
    )
    return jax.vmap(one, (0, 0, 0, axis, axes))(per_trial, keys, fades, means, limits)


def users_named(name: str, result: Any, is_schedule: bool, shape: Any) -> tuple[Array, Array, Any]:
    """A mask or an order, how many users it names, and whether each exists and stands once."""
    trials, users = shape
    dtype = getattr(result, "dtype", object)
    if dtype == jnp.bool_ and result.shape == shape:
        return result, result.sum(1, dtype=jnp.int32), True
    if not (is_schedule or (jnp.issubdtype(dtype, jnp.integer) and result.ndim <= 2)):
        raise ValueError(
            f"scheduler {name!r} must return a Schedule, a boolean mask of the users, their "
            "indices, or one sum rate for a draw; to choose by score, use learn.greedy_schedule"
        )
    order = result.order if is_schedule else result.reshape(trials, -1)
    if order.ndim != 2 or order.dtype.kind not in "iu":
        raise ValueError(f"the order from scheduler {name!r} must be a row of user indices")
    order = indices(order if order.size else jnp.full((trials, 1), -1))
    marked, count = by_user(order >= 0, order, users), (order != -1).sum(1, dtype=jnp.int32)
    listed_well = marked.sum(1) == count
    if getattr(result, "mask", None) is not None:
        listed_well &= (marked == result.mask.astype(bool)).all(1)
    return jnp.where(listed_well[:, None], order, -1), count, listed_well


def order_named(name: str, result: Any, priority: Array, count: int) -> Array:
    """A selector's groups for a block of trials; those of a mask by falling `priority`.

    A bad choice is all -1, or outside `jit` an error.
    """
    choice, (trials, groups) = getattr(result, "order", result), priority.shape
    shape, kind = getattr(choice, "shape", None), np.dtype(getattr(choice, "dtype", object)).kind
    if kind == "b" and shape == priority.shape:
        marked, order = choice, by_falling(jnp.where(choice, priority, -jnp.inf).T)[:count].T
    elif kind in "iu" and (shape == (trials, count) or (shape, count) == ((trials,), 1)):
        choice = choice.reshape(trials, count)
        order = indices(choice)
        marked = by_user(order >= 0, order, groups)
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
        if len({group for group in order if 0 <= group < groups}) < count:
            raise ValueError(f"it chose {order}, and not different groups among 0 to {groups - 1}")
