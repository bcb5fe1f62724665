"""Users' own schedulers: how they are called, and the checks before they are scored."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._take import gather
from hstc_jax.csi._problem import Request, target_of
from hstc_jax.csi._schedule import sum_rate
from hstc_jax.sic._sinr import sum_after

# Schedules found in float32 can sit this far below the target, and must be accepted.
_ROUNDING = 1e-5


def takes_key(function: Callable[..., Any]) -> bool:
    return "key" in inspect.signature(function).parameters


def call_per_trial(
    name: str,
    function: Any,
    per_trial: Array,
    keys: Array,
    *shared: Any,
    **extra: Any,
) -> Any:
    """Map a user's scheduler over trials, passing the keywords that it declares."""
    declared = inspect.signature(function).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in declared.values())
    for keyword in extra.keys() - declared.keys():
        if not takes_all:
            raise ValueError(f"the scenario sets {keyword}, which scheduler {name!r} does not take")

    def one(values: Array, key: Array) -> Any:
        return function(values, *shared, **extra, **({"key": key} if takes_key(function) else {}))

    try:
        return jax.vmap(one)(per_trial, keys)
    except NotImplementedError as error:
        if "Closing over inputs to shard_map" not in str(error):
            raise
        raise ValueError(
            f"scheduler {name!r} holds arrays that live on a mesh, but a sweep has its own; "
            "give it jax.device_get of them"
        ) from None


def _marked(order: Array, size: int) -> Array:
    """Which of `size` users each row of `order` lists."""
    rows = jnp.arange(len(order), dtype=jnp.int32)[:, None]
    places = jnp.where((order >= 0) & (order < size), order, size).astype(jnp.int32)
    return jnp.zeros((len(order), size), bool).at[rows, places].set(True, mode="drop")


def schedule_metrics(name: str, result: Any, request: Request) -> dict[str, Array]:
    """The metrics of a block of trials. A bare sum rate names no users, so it is taken on trust."""
    claimed = getattr(result, "sum_rate", result)
    if getattr(claimed, "shape", None) != request.batch or not jnp.issubdtype(
        claimed.dtype, jnp.floating
    ):
        raise ValueError(
            f"scheduler {name!r} must return a Schedule or one sum rate for a draw, as a float; "
            "to choose users by index or score, use learn.greedy_schedule"
        )
    metrics = {"sum_rate": claimed}
    if hasattr(result, "num_scheduled"):
        metrics["users_served"] = result.num_scheduled
    if not hasattr(result, "order"):
        return metrics
    order, users = result.order, request.snr.shape[-1]
    if order.ndim != 2 or order.dtype.kind not in "iu":
        raise ValueError(f"the order from scheduler {name!r} must be a row of user indices")

    target, marked = target_of(request._replace(num_scheduled=None)), _marked(order, users)
    snr, listed = gather(request.snr, order), order != -1
    count = listed.sum(-1, dtype=jnp.int32)
    decodable = ~listed | (snr >= target.sinr * (1 - _ROUNDING) * (1 + sum_after(snr)))
    feasible = decodable.all(-1) & (count <= target.most) & (marked.sum(-1) == count)
    if getattr(result, "mask", None) is not None:
        feasible &= (marked == result.mask.astype(bool)).all(-1)
    total = jnp.where(feasible, snr.sum(-1), 0)
    metrics["sum_rate"] = sum_rate(total, request.relay_snr, ~jnp.isnan(claimed))
    if "users_served" in metrics:
        metrics["users_served"] = jnp.where(feasible, count, 0)
    return metrics | {"feasible": feasible}


def order_of(name: str, result: Any, shape: tuple[int, int]) -> Array:
    """A selector's groups for a block of trials."""
    order = getattr(result, "order", result)
    if isinstance(order, list | tuple) and all(np.ndim(index) == 1 for index in order):
        order = jnp.asarray(order).T
    if getattr(order, "shape", None) != shape or order.dtype.kind not in "iu":
        raise ValueError(f"scheduler {name!r} must return a Selection or K group indices")
    return order


def chosen_means(mean_snr: Array, order: Array) -> Array:
    """NaN for a trial whose `order` is not distinct groups; `fault_in` then says why."""
    distinct = _marked(order, mean_snr.shape[-1]).sum(-1) == order.shape[-1]
    return jnp.where(distinct[:, None], gather(mean_snr, order), jnp.nan)


def fault_in(orders: np.ndarray, num_groups: int) -> str | None:
    for order in orders.tolist():
        for place, group in enumerate(order):
            if not 0 <= group < num_groups:
                return (
                    f"it chose {order}, but there is no group {group} among 0 to {num_groups - 1}"
                )
            if group in order[:place]:
                return f"it chose {order}, which repeats group {group}"
    return None
