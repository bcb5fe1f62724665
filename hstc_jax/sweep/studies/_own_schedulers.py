"""Users' own schedulers: how they are called, and the checks before they are scored."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax import mimo, sic
from hstc_jax.sweep._study import takes_any

_SINR_ULPS = 256  # how far rounding can take a recheck from a scheduler's own SINRs with antennas


def takes(function: Callable[..., Any], argument: str) -> bool:
    return argument in inspect.signature(function).parameters


def call_per_trial(
    name: str, function: Any, per_trial: Array, keys: Array, *shared: Any, **limits: Any
) -> Any:
    """Map a user's scheduler over trials. Of the limits, only `relay_snr` differs by trial."""
    declared = inspect.signature(function).parameters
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


def _marked(order: Array, size: int) -> Array:
    """Which of `size` users each row of `order` lists."""
    rows = jnp.arange(len(order), dtype=jnp.int32)[:, None]
    places = jnp.where((order >= 0) & (order < size), order, size).astype(jnp.int32)
    return jnp.zeros((len(order), size), bool).at[rows, places].set(True, mode="drop")


def _taken(values: Array, order: Array) -> Array:
    return jnp.where(order >= 0, jnp.take_along_axis(values, order, axis=1, mode="clip"), 0)


def _by_falling(priority: Array, order: Array) -> Array:
    """The users of `order` by falling `priority`, then its -1."""
    keys = jnp.where(order >= 0, -_taken(priority, order), jnp.inf)
    return lax.sort((keys, order), num_keys=1)[1]


def _listed(mask: Array) -> Array:
    return jnp.where(mask, lax.broadcasted_iota(jnp.int32, mask.shape, 1), -1)


def _in_own_order(snr: Array, order: Array, weights: Any) -> tuple[Array, Any]:
    """The users' SNRs and weights; for channel vectors, their SINRs."""
    if jnp.iscomplexobj(snr):
        return mimo.sinr(snr, order=order), None
    return jax.tree.map(lambda x: _taken(x, order), (snr, weights))


def _in_best_order(snr: Array, order: Array, rate: Array, weights: Any) -> tuple[Array, Any]:
    """No other order decodes a set of users that this one cannot."""
    if jnp.iscomplexobj(snr):
        best = mimo.decoding_order(snr, mask=_marked(order, snr.shape[1]))
        return _in_own_order(snr, best, None)
    if weights is None:
        bits = _taken(snr, order).view(f"int{8 * snr.dtype.itemsize}")  # integers sort fastest
        return (-jnp.sort(-bits, axis=1, stable=False)).view(snr.dtype), None
    order = _by_falling(snr / -jnp.expm1(-math.log(2) * rate * weights), order)
    return _in_own_order(snr, order, weights)


def schedule_metrics(
    name: str, result: Any, snr: Array, rate: Array, limits: Mapping[str, Array]
) -> dict[str, Array]:
    """The metrics of a block of trials. A bare sum rate names no users, so it is taken on trust."""
    (trials, users), claimed = snr.shape[:2], getattr(result, "sum_rate", result)
    shape, dtype = getattr(claimed, "shape", None), getattr(claimed, "dtype", object)
    is_float = jnp.issubdtype(dtype, jnp.floating) and shape == (trials,)
    if is_float and not hasattr(result, "order"):
        served = {"users_served": result.num_scheduled} if hasattr(result, "num_scheduled") else {}
        return {"sum_rate": claimed} | served

    weights = limits["rate_weights"][None] if "rate_weights" in limits else None
    if result is claimed and dtype == jnp.bool_ and shape == (trials, users):
        count, listed_well = result.sum(1, dtype=jnp.int32), True
        chosen, weights = _in_best_order(snr, _listed(result), rate, weights)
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
        if is_float:
            chosen, weights = _in_own_order(snr, order, weights)
        else:
            chosen, weights = _in_best_order(snr, order, rate, weights)
    else:
        raise ValueError(
            f"scheduler {name!r} must return a Schedule, a boolean mask of the users, their "
            "indices, or one sum rate for a draw; to choose by score, use learn.greedy_schedule"
        )
    relay_snr = limits.get("relay_snr", math.inf)
    if jnp.iscomplexobj(snr):
        total = _sum_rate_of_sinrs(chosen, rate, relay_snr)
    else:
        total = _sum_rate(chosen, rate, relay_snr, weights)
    feasible = listed_well & ~jnp.isnan(total) & (count <= limits.get("num_scheduled", users))
    feasible &= (chosen > 0).sum(1) == count
    total = jnp.where(feasible, total, 0)
    return {
        "sum_rate": jnp.where(jnp.isnan(claimed), jnp.nan, total) if is_float else total,
        "users_served": jnp.where(feasible, count, 0),
        "feasible": feasible.astype(jnp.int32),
    }


@jax.jit
def _sum_rate(snr: Array, rate: Array, relay_snr: Array, weights: Array | None) -> Array:
    """NaN where a user misses the rate on either hop."""
    return sic.power_split(snr, rate, relay_snr=relay_snr, rate_weights=weights).rate.sum(1)


def _sum_rate_of_sinrs(sinr: Array, rate: Array, relay_snr: Any) -> Array:
    rates, served = sic.rates(sinr[..., None])[..., 0], sinr > 0
    least = rate * (1 - _SINR_ULPS * jnp.finfo(rates.dtype).eps)
    carried = jnp.log1p(relay_snr) / math.log(2)
    met = ((rates >= least) | ~served).all(1) & (served.sum(1, rates.dtype) * least <= carried)
    return jnp.where(met, jnp.minimum(rates.sum(1), carried), jnp.nan)


def chosen_order(name: str, result: Any, priority: Array, count: int) -> Array:
    """A selector's groups for a block of trials; those of a mask by falling `priority`.

    A bad choice is all -1, or outside `jit` an error.
    """
    choice, (trials, groups) = getattr(result, "order", result), priority.shape
    shape, kind = getattr(choice, "shape", None), np.dtype(getattr(choice, "dtype", object)).kind
    if kind == "b" and shape == priority.shape:
        marked, order = choice, _by_falling(priority, _listed(choice))[:, :count]
    elif kind in "iu" and (shape == (trials, count) or (shape, count) == ((trials,), 1)):
        choice = choice.reshape(trials, count)
        marked, order = _marked(choice, groups), jnp.asarray(choice, jnp.int32)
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
