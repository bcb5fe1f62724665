"""The most users, and the highest rate, that meet an outage target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.bisection import bisected
from hstc_jax._core.derivatives import known_root, known_value
from hstc_jax._core.domains import PROBABILITY, RATE
from hstc_jax._core.elementary import divide, exp
from hstc_jax._core.orders import tree_where
from hstc_jax._solvers.outage.hops import total_outage
from hstc_jax._solvers.select.groups import Selection
from hstc_jax._solvers.select.monotone import good_order
from hstc_jax._solvers.select.optimal import best_order, capacity_for
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink

_MAX_ROUNDS = 20
_LOG_RATES = (-70.0, 4.7)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Limit(Selection):
    """A `Selection` that meets an outage target. Its `outage` is that of both hops.

    Attributes:
        num_scheduled: (...) the number K of groups, after which `order` is −1. It is 0 if even one
            user misses the target.
        rate: (...) each user's rate in bit/s/Hz, before its weight.
        capped: (...) whether a larger answer may lie past a limit of the search, which is
            `search_limit`, or with `exact` the capacity of `optimal`.
    """

    num_scheduled: Int[Array, "*batch"]
    rate: Float[Array, "*batch"]
    capped: Bool[Array, "*batch"]


def _chosen(uplink: Uplink, count: Array | None, size: int, exact: bool) -> tuple[Array, Array]:
    """An order, and whether a better one may lie past the selector's limits."""
    if not exact:
        return good_order(uplink, count, size), jnp.zeros(uplink.batch, bool)
    order, proven = best_order(uplink, count, size, capacity_for(uplink, size))
    return order, ~proven


def _is_valid(uplink: Uplink, target: Array) -> Array:
    return uplink.valid() & RATE.holds(uplink.rate) & PROBABILITY.holds(target)


def _outage_of_listed(uplink: Uplink, order: Array) -> Array:
    return total_outage(uplink.taken(order, order >= 0))


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC, STATIC))
def most_groups(uplink: Uplink, target: Array, size: int, exact: bool) -> Limit:
    """By bisection on K. The uplink's rate and the `target` have the whole batch."""
    held, valid = lax.stop_gradient(uplink), _is_valid(uplink, target)

    def halve(state: Any) -> Any:
        meets, might_meet, best, doubt, valid = state
        count = (meets + might_meet + 1) // 2
        order, unproven = _chosen(held, count, size, exact)
        outage = _outage_of_listed(held, order)
        valid &= ~jnp.isnan(outage)
        higher = count, might_meet, (order, outage), doubt, valid
        lower = meets, count - 1, best, unproven, valid
        return tree_where(meets < might_meet, tree_where(outage <= target, higher, lower), state)

    available = jnp.broadcast_to(uplink.num_present, valid.shape)
    most = jnp.where(valid, jnp.minimum(available, size), 0)
    nobody = jnp.full_like(most, -1, shape=(*most.shape, size)), jnp.zeros_like(target)
    start = 0 * most, most, nobody, most < 0, valid
    count, _, best, doubt, valid = lax.while_loop(lambda x: (x[0] < x[1]).any(), halve, start)
    capped = doubt | ((count == size) & (size < available))
    order, count = jnp.where(valid[..., None], best[0], -1), jnp.where(valid, count, 0)
    outage = jnp.where(valid, known_value(_outage_of_listed, best[1], uplink, order), jnp.nan)
    return Limit(order, outage, count, uplink.rate, capped)


def _excess_outage(rate: Array, chosen: Uplink, target: Array) -> Array:
    return total_outage(chosen._replace(rate=rate)) - target


def _over_slope(function: Any, x: Array, y: Array) -> Array:
    slope = jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
    return jnp.where(x == 0, 0, divide(y, jnp.where(x == 0, 1, slope)))


def _supportable_rate(chosen: Uplink, target: Array) -> Array:
    """The highest rate at which these groups meet the target, by bisection of its logarithm."""

    def meets(rate: Array) -> Array:
        return total_outage(chosen._replace(rate=rate)) <= target

    low, high = (exp(jnp.full_like(target, end)) for end in _LOG_RATES)
    steps = jnp.finfo(low.dtype).nmant + 7
    rate = bisected(meets, low, high, steps, lambda a, b: a * jnp.sqrt(divide(b, a)))
    return jnp.where(rate > low, rate, 0)


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC, STATIC))
def highest_rate(uplink: Uplink, target: Array, size: int, exact: bool) -> Limit:
    """From the strongest groups, by turns the rate that they allow and the best for that rate."""
    held, aim = lax.stop_gradient((uplink, target))

    def again(state: Any) -> Any:
        best, rate, tried, doubt, left = state
        new = _supportable_rate(held.taken(tried, None), aim)
        order, unproven = _chosen(held._replace(rate=jnp.where(new > 0, new, 1)), None, size, exact)
        gained = tried, new, order, unproven, jnp.where((order == tried).all(-1), 0, left - 1)
        return tree_where((left > 0) & (new > rate), gained, (best, rate, tried, doubt, 0 * left))

    whole = held.spread()
    valid = _is_valid(held, aim) & (size <= whole.num_present)
    strongest = lax.top_k(jnp.where(whole.present, whole.mean_snr, 0), size)[1]
    rounds = jnp.where(valid, jnp.int32(_MAX_ROUNDS), 0)
    start = strongest, jnp.zeros_like(aim), strongest, rounds < 0, rounds
    order, rate, _, doubt, _ = lax.while_loop(lambda state: (state[4] > 0).any(), again, start)

    chosen = uplink.taken(order := jnp.where(valid[..., None], order, -1), None)
    rate = known_root(_excess_outage, _over_slope, rate, chosen, target)
    outage = total_outage(chosen._replace(rate=rate))
    counts = (order >= 0).sum(-1, dtype=jnp.int32)
    return Limit(order, outage, counts, jnp.where(jnp.isnan(outage), jnp.nan, rate), doubt)
