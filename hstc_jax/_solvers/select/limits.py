"""The most users, and the highest rate, that meet an outage target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.bisection import bisected
from hstc_jax._core.derivatives import known_root
from hstc_jax._core.distributions import Distribution
from hstc_jax._core.domains import PROBABILITY, RATE
from hstc_jax._core.elementary import divide, exp
from hstc_jax._core.orders import tree_where
from hstc_jax._solvers.outage.hops import total_outage
from hstc_jax._solvers.select import monotone, optimal
from hstc_jax._solvers.select.groups import Groups, Selection, each_choice
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink


class Search(NamedTuple):
    """A problem, or a batch of them. A choice is opaque, and has places on its last axis.

    `choose(rate, count)` gives one, and whether a better may lie past the selector's limits.
    `outage(choice, rate, count)` is of both hops. A `count` of None is all the places.
    """

    choose: Callable[[Array, Any], tuple[Array, Array]]
    outage: Callable[[Array, Array, Any], Array]
    strongest: Array
    available: Array
    rate: Array
    target: Array
    valid: Array


def searched(
    loop: Callable[[Search], tuple[Any, ...]], uplink: Uplink, target: Array, size: int, exact: bool
) -> tuple[Array, ...]:
    """Run a `loop` that returns a choice, its count, whether it is valid, and more.

    The first two become an order. The uplink's rate and the `target` have the whole batch.
    """
    if exact and not uplink.is_paper_model:
        raise ValueError(
            "exact is for the paper's model: equal targets, Rayleigh users, no receiver"
        )
    capacity = optimal.capacity_for(uplink, size) if exact else 0
    # A draw's whole loop as one kernel compiles sooner, but has no place for a distribution's
    # tables.
    by_draw = uplink.is_paper_model and (
        uplink.link is None or isinstance(uplink.link.fading, Distribution)
    )
    run = _by_draw if by_draw else _as_a_batch
    return run(loop, *lax.stop_gradient((uplink, target)), size, capacity)


def _by_draw(loop: Any, uplink: Uplink, target: Array, size: int, capacity: int) -> Any:
    def one_draw(groups: Groups, rate: Array, every: Array, link: Any, target: Array) -> Any:
        place = jnp.arange(size, dtype=jnp.int32)

        def choose(rate: Array, count: Any) -> tuple[Array, Array]:
            given = groups, rate, every if count is None else count, size
            if not capacity:
                return monotone.good_ranks(*given), jnp.asarray(False)
            ranks, proven = optimal.best_ranks(*given, capacity)
            return ranks, ~proven

        def outage(ranks: Array, rate: Array, count: Any) -> Array:
            used = None if count is None else place < count
            return total_outage(Uplink(groups.mean_snr(ranks), used, rate, link))

        strongest = 0 * groups.available + place
        search = Search(choose, outage, strongest, groups.available, rate, target, groups.valid)
        ranks, count, valid, *more = loop(search)
        return groups._replace(valid=valid).order(ranks, count), valid, *more

    width = max(
        monotone.width_of(uplink.mean_snr.shape[-1], size), optimal.width_of(size, capacity)
    )
    link = jax.tree.map(lambda x: jnp.broadcast_to(x, target.shape), uplink.link)
    return each_choice(one_draw, uplink, None, size, width, link, target)


def _as_a_batch(loop: Any, uplink: Uplink, target: Array, size: int, capacity: int) -> Any:
    def choose(rate: Array, count: Any) -> tuple[Array, Array]:
        if not capacity:
            order = monotone.good_order(uplink._replace(rate=rate), count, size)
            return order, jnp.zeros(target.shape, bool)
        order, proven = optimal.best_order(uplink._replace(rate=rate), count, size, capacity)
        return order, ~proven

    def outage(order: Array, rate: Array, count: Any) -> Array:
        used = None if count is None else order >= 0
        return total_outage(uplink._replace(rate=rate).taken(order, used))

    whole = uplink.spread()
    strongest = lax.top_k(jnp.where(whole.present, whole.mean_snr, 0), size)[1]
    valid = uplink.valid() & RATE.holds(uplink.rate)
    search = Search(choose, outage, strongest, whole.num_present, uplink.rate, target, valid)
    order, count, valid, *more = loop(search)
    used = lax.broadcasted_iota(jnp.int32, order.shape, order.ndim - 1) < count[..., None]
    return jnp.where(used & valid[..., None], order, -1), valid, *more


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


def _count_loop(search: Search) -> tuple[Array, ...]:
    def halve(state: Any) -> Any:
        meets, might_meet, best, doubt, valid = state
        count = (meets + might_meet + 1) // 2
        choice, unproven = search.choose(search.rate, count)
        outage = search.outage(choice, search.rate, count)
        valid &= ~jnp.isnan(outage)
        higher = count, might_meet, choice, doubt, valid
        lower = meets, count - 1, best, unproven, valid
        return tree_where(
            meets < might_meet, tree_where(outage <= search.target, higher, lower), state
        )

    size, valid = search.strongest.shape[-1], search.valid & PROBABILITY.holds(search.target)
    most = jnp.where(valid, jnp.minimum(search.available, size), 0)
    start = (0 * most, most, search.strongest, most < 0, valid)
    count, _, choice, doubt, valid = lax.while_loop(lambda s: (s[0] < s[1]).any(), halve, start)
    return choice, count, valid, doubt | ((count == size) & (size < search.available))


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC, STATIC))
def most_groups(uplink: Uplink, target: Array, size: int, exact: bool) -> Limit:
    order, valid, capped = searched(_count_loop, uplink, target, size, exact)
    outage = jnp.where(valid, total_outage(uplink.taken(order, order >= 0)), jnp.nan)
    return Limit(order, outage, (order >= 0).sum(-1, dtype=jnp.int32), uplink.rate, capped)


def _excess_outage(rate: Array, chosen: Uplink, target: Array) -> Array:
    return total_outage(chosen._replace(rate=rate)) - target


def _over_slope(function: Any, x: Array, y: Array) -> Array:
    slope = jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
    return jnp.where(x == 0, 0, divide(y, jnp.where(x == 0, 1, slope)))


def _supportable_rate(search: Search, choice: Array) -> Array:
    """The highest rate at which these groups meet the target, by bisection of its logarithm."""

    def meets(rate: Array) -> Array:
        return search.outage(choice, rate, None) <= search.target

    low, high = (exp(jnp.full_like(search.target, end)) for end in _LOG_RATES)
    steps = jnp.finfo(low.dtype).nmant + 7
    rate = bisected(meets, low, high, steps, lambda a, b: a * jnp.sqrt(divide(b, a)))
    return jnp.where(rate > low, rate, 0)


def _rate_loop(search: Search) -> tuple[Array, ...]:
    def again(state: Any) -> Any:
        best, rate, doubt, left = state
        # The first round has no rate to choose for, and tries the strongest groups.
        chosen = search.choose(jnp.where(rate > 0, rate, 1), None)
        choice, doubt = tree_where(rate > 0, chosen, (best, doubt))
        new = _supportable_rate(search, choice)
        going = tree_where(
            new > rate, (choice, new, doubt, left - 1), (best, rate, doubt, 0 * left)
        )
        return tree_where(left > 0, going, state)

    count = jnp.full_like(search.available, search.strongest.shape[-1])
    valid = search.valid & PROBABILITY.holds(search.target) & (count <= search.available)
    rounds = jnp.where(valid, jnp.int32(_MAX_ROUNDS), 0)
    start = (search.strongest, jnp.zeros_like(search.target), rounds < 0, rounds)
    choice, rate, doubt, _ = lax.while_loop(lambda state: (state[3] > 0).any(), again, start)
    return choice, count, valid, rate, doubt


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC, STATIC))
def highest_rate(uplink: Uplink, target: Array, size: int, exact: bool) -> Limit:
    order, _, rate, doubt = searched(_rate_loop, uplink, target, size, exact)
    chosen = uplink.taken(order, None)
    rate = known_root(_excess_outage, _over_slope, rate, chosen, target)
    outage = total_outage(chosen._replace(rate=rate))
    counts = (order >= 0).sum(-1, dtype=jnp.int32)
    return Limit(order, outage, counts, jnp.where(jnp.isnan(outage), jnp.nan, rate), doubt)
