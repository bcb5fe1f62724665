"""What a block of schedules earns, and the recheck of those that users' own code made."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax import mimo, sic
from hstc_jax.sweep.studies._own_schedulers import by_falling, in_order, marks_of, users_named

_SINR_ULPS = 256  # how far rounding can take a recheck from a scheduler's own SINRs with antennas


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


def goodput_of(order: Array, snr: Array, rate: Array, limits: Mapping[str, Array]) -> Array:
    """Of a block of trials whose true SNRs are `snr`."""
    weights = limits["rate_weights"][None] if "rate_weights" in limits else None
    chosen, weights = _in_own_order(snr, order, weights)
    return sic.goodput(
        chosen, rate, relay_snr=limits.get("relay_snr", math.inf), rate_weights=weights
    )


def schedule_metrics(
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
        earned = goodput_of(order, snr if aged is None else aged, rate, limits)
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
