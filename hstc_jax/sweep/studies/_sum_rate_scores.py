"""What each scheduler earns on a block of draws. The schedules of users' own are rechecked."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax import csi, mimo, sic
from hstc_jax.sweep.studies._own_schedulers import (
    by_falling,
    call_per_trial,
    in_order,
    marks_of,
    users_named,
)

_SINR_ULPS = 256  # how far rounding can take a recheck from a scheduler's own SINRs with antennas


def measured(
    schedulers: Mapping[str, Any],
    users: Array,
    aged: Array | None,
    keys: Array,
    limits: dict[str, Array],
    point: Mapping[str, Any],
) -> dict[str, Any]:
    rate = point["rate"]
    true_snr = users if aged is None and "margin_db" in point else aged
    found: dict[str, Any] = {}
    bounds = functools.cache(lambda: _bounds(users, rate, limits))
    for name, function in schedulers.items():
        if function is not None:
            result = call_per_trial(name, function, users, keys, rate, **limits)
            found[name] = _rechecked(name, result, users, aged, rate, limits)
        elif name in ("lower_bound", "upper_bound"):
            found[name] = bounds()[name]
        else:
            budget = {key: point[key] for key in point.keys() & {"max_nodes"} if name == "optimal"}
            found[name] = _built_in(name, users, true_snr, rate, limits | budget)
    return found


def of_best_relay(metrics: dict[str, Array]) -> dict[str, Array]:
    """As `csi.best_path` chooses. A proof or a recheck must hold at every relay."""
    rate = metrics["sum_rate"]
    served = metrics.get("users_served", jnp.zeros_like(rate))
    best = jnp.where((served == served.max(0)[None]) | jnp.isnan(rate), rate, -jnp.inf)
    rest = {name: (x.max(0) if name == "users_served" else x.min(0)) for name, x in metrics.items()}
    if "goodput" in metrics:  # the relay is chosen on the reports, before that is known
        rest["goodput"] = jnp.take_along_axis(metrics["goodput"], best.argmax(0)[None], 0)[0]
    return rest | {"sum_rate": best.max(0)}


def _bounds(users: Array, rate: Array, limits: dict[str, Array]) -> dict[str, Any]:
    most = csi.max_scheduled(users, rate, **of_any_count(limits))
    asked = limits.get("num_scheduled", most)
    served = jnp.where(asked <= most, asked, 0)
    found = vars(csi.bounds(users, rate, **limits))
    return {f"{side}_bound": {"sum_rate": found[side], "users_served": served} for side in found}


def _built_in(
    name: str, users: Array, true_snr: Array | None, rate: Array, limits: dict[str, Array]
) -> dict[str, Array]:
    if name == "tdma":
        return {"sum_rate": csi.tdma(users, relay_snr=limits.get("relay_snr", math.inf))}
    if name == "opportunistic":
        found = csi.opportunistic(users, rate, **of_any_count(limits))
    elif not jnp.iscomplexobj(users):
        found = getattr(csi, "gius" if name == "mimo.schedule" else name)(users, rate, **limits)
    else:
        found = getattr(mimo, name.removeprefix("mimo."))(users, rate, **limits)
    metrics = {"sum_rate": found.sum_rate, "users_served": found.num_scheduled}
    if true_snr is not None:
        metrics["goodput"] = _goodput(found.order, true_snr, rate, limits)
    if isinstance(found, csi.OptimalSchedule):
        metrics["proven"] = found.proven.astype(jnp.int32)
    return metrics


def of_any_count(limits: Mapping[str, Any]) -> dict[str, Any]:
    return {name: limits[name] for name in ("relay_snr", "margin_db") if name in limits}


def _in_own_order(snr: Array, order: Array, weights: Any) -> tuple[Array, Any]:
    """The users' SNRs and weights; for channel vectors, their SINRs."""
    if jnp.iscomplexobj(snr):
        return mimo.sinr(snr, order=order), None
    return jax.tree.map(lambda x: in_order(x, order), (snr, weights))


def _in_best_order(snr: Array, order: Array, rate: Array, weights: Any) -> tuple[Array, Any]:
    """No other order decodes a set of users that this one cannot."""
    if jnp.iscomplexobj(snr):
        best = mimo.decoding_order(snr, mask=marks_of(order, snr.shape[1]))
        return _in_own_order(snr, best, None)
    if weights is None:
        bits = in_order(snr, order).view(f"int{8 * snr.dtype.itemsize}")  # integers sort fastest
        return (-jnp.sort(-bits, axis=1, stable=False)).view(snr.dtype), None
    return _in_own_order(snr, _best_order(snr, order, rate, weights), weights)


def _best_order(snr: Array, order: Array, rate: Array, weights: Any) -> Array:
    priority = snr if weights is None else snr / -jnp.expm1(-math.log(2) * rate * weights)
    return by_falling(priority, order)


def _goodput(order: Array, snr: Array, rate: Array, limits: Mapping[str, Array]) -> Array:
    """Of a block of trials whose true SNRs are `snr`."""
    weights = limits["rate_weights"][None] if "rate_weights" in limits else None
    chosen, weights = _in_own_order(snr, order, weights)
    return sic.goodput(
        chosen, rate, relay_snr=limits.get("relay_snr", math.inf), rate_weights=weights
    )


def _rechecked(
    name: str, result: Any, snr: Array, aged: Array | None, rate: Array, limits: Mapping[str, Array]
) -> dict[str, Array]:
    """The metrics of a block of trials. A bare sum rate names no users, so it is taken on trust.

    Where the reports `snr` have `aged`, only the goodput can tell who meets the target.
    """
    (trials, users), claimed = snr.shape[:2], getattr(result, "sum_rate", result)
    shape, dtype = getattr(claimed, "shape", None), getattr(claimed, "dtype", object)
    is_float = jnp.issubdtype(dtype, jnp.floating) and shape == (trials,)
    if is_float and not hasattr(result, "order"):
        served = {"users_served": result.num_scheduled} if hasattr(result, "num_scheduled") else {}
        return {"sum_rate": claimed} | served

    order, count, listed_well = users_named(name, result, is_float, (trials, users))
    weights = limits["rate_weights"][None] if "rate_weights" in limits else None
    chosen, their_weights = (
        _in_own_order(snr, order, weights)
        if is_float
        else _in_best_order(snr, order, rate, weights)
    )
    relay_snr = limits.get("relay_snr", math.inf)
    if aged is not None:
        total = sic.rates(jnp.minimum(chosen.sum(1), relay_snr)[:, None])[:, 0]
    elif jnp.iscomplexobj(snr):
        total = _sum_rate_of_sinrs(chosen, rate, relay_snr)
    else:
        total = _sum_rate(chosen, rate, relay_snr, their_weights)
    feasible = listed_well & ~jnp.isnan(total) & (count <= limits.get("num_scheduled", users))
    feasible &= (chosen > 0).sum(1) == count
    total = jnp.where(feasible, total, 0)
    metrics = {
        "sum_rate": jnp.where(jnp.isnan(claimed), jnp.nan, total) if is_float else total,
        "users_served": jnp.where(feasible, count, 0),
    }
    if aged is not None or "margin_db" in limits:
        order = order if is_float else _best_order(snr, order, rate, weights)
        earned = _goodput(order, snr if aged is None else aged, rate, limits)
        metrics["goodput"] = jnp.where(feasible, earned, 0)
    return metrics | {"feasible": feasible.astype(jnp.int32)}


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
